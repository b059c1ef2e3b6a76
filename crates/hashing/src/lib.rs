//! Picks a key's server as memcached's clients and proxies do, and tells which of them filled a
//! pool. No I/O.

mod adopted;
mod detection;
mod functions;
mod labels;
mod rendezvous;
mod ring;
mod scheme;
mod selector;

pub use adopted::{AdoptedKeys, is_adopted};
pub use detection::{Detection, HashingHint, KeySighting, detect};
pub use labels::{ServerLabels, ServerSpelling};
pub use scheme::Hashing;
pub use selector::MAX_OLD_SERVERS;
