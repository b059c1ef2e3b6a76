//! What the console does for applications' caches: it relays their changes between gateways, and
//! keeps the figures of their cached names.

mod feed;
mod names;

use std::sync::Mutex;

use memdeck_model::relay::FeedRelay;
use tokio::sync::watch;

#[derive(Default)]
pub(crate) struct Cached {
    relay: watch::Sender<FeedRelay>,
    unstored: Mutex<names::Unstored>,
}
