//! What the console does for applications' caches: it relays their changes between gateways, and
//! keeps the figures of their cached names.

mod feed;
mod names;

use std::sync::Mutex;

use memdeck_distribution::ChangeFeed;

#[derive(Default)]
pub(crate) struct Cached {
    feed: ChangeFeed,
    unstored: Mutex<names::Unstored>,
}
