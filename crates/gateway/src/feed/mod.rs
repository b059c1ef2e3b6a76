//! The change feed. Workers put the changes of buckets with notifications into the [`Outbox`],
//! from where the [`Publisher`] takes them to the console. The [`Inbox`] gets all gateways'
//! changes back from there, for the buckets that have subscribers here.

mod inbox;
mod outbox;
mod publisher;

use std::time::Duration;

pub use inbox::Inbox;
pub use outbox::{Notice, Outbox};
pub use publisher::Publisher;

/// The least time from the start of one call to the next of its kind, so that a busy bucket's
/// changes share them.
const PAUSE: Duration = Duration::from_millis(12);
const CALL_LIMIT: Duration = Duration::from_secs(2);
