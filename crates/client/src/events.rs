//! Notifications of changes.

use crate::keys::{self, unescape};

/// A key that has changed. Of one that is too long for memcached, only the head is as it was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// Its region, if it has one.
    pub region: Option<String>,
    /// As [`Cache::get`](crate::Cache::get) takes it, on a handle on that region.
    pub name: String,
}

/// What has happened in the bucket, through any gateway and by any client. Expiry and eviction are
/// not reported, and an event can come twice.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The key was written, touched or locked, or a load for it has begun.
    Changed(Key),
    /// The key was deleted, whether or not it had a value.
    Removed(Key),
    /// [`Cache::clear_region`](crate::Cache::clear_region).
    RegionCleared(String),
    /// [`Cache::invalidate_tag`](crate::Cache::invalidate_tag).
    TagInvalidated(String),
    /// The whole bucket was flushed.
    Flushed,
    /// Changes may have been missed, and more may be until [`Event::Resumed`].
    Missed,
    /// No change is missed from now on. Read again whatever you keep.
    Resumed,
}

impl Key {
    /// A gateway's rule for regions, which also holds for keys that other libraries write.
    pub(crate) fn read(spelled: &str) -> Self {
        let braces =
            spelled.split_once('{').and_then(|(head, rest)| Some((head, rest.split_once('}')?)));
        let Some((head, (region, tail))) = braces.filter(|(_, (region, _))| !region.is_empty())
        else {
            return Self { region: None, name: unescape(spelled) };
        };
        let name = tail.strip_prefix(':').filter(|_| head.is_empty()).unwrap_or(spelled);
        Self { region: Some(unescape(region)), name: unescape(name) }
    }
}

impl Event {
    /// None for the library's own housekeeping.
    pub(crate) fn of(key: &str, is_deleted: bool) -> Option<Self> {
        if let Some(tag) = key.strip_prefix(keys::TAG) {
            is_deleted.then(|| Self::TagInvalidated(unescape(tag)))
        } else if let Some(braced) = key.strip_suffix(keys::REGION) {
            Key::read(braced).region.filter(|_| is_deleted).map(Self::RegionCleared)
        } else if key.ends_with(keys::LOCK) {
            None
        } else {
            Some(if is_deleted { Self::Removed } else { Self::Changed }(Key::read(key)))
        }
    }
}
