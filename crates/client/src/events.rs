//! Notifications of changes.

use std::{fmt, sync::Arc, time::Duration};

use tokio::{
    sync::broadcast::{self, error::RecvError},
    time::timeout,
};

use crate::{
    Cache, Result,
    feed::Health,
    keys::{self, unescape},
};

/// How long a new subscription waits for the feed to be sound.
const FIRST_WAIT: Duration = Duration::from_secs(5);

/// A key that has changed. Of one that is too long for memcached, only the head is as it was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// Its region, if it has one.
    pub region: Option<String>,
    /// As [`Cache::get`] takes it, on a handle on that region.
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
    /// [`Cache::clear_region`].
    RegionCleared(String),
    /// [`Cache::invalidate_tag`].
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
    fn read(spelled: &str) -> Self {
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

/// The events of a bucket, a region or a key.
pub struct Subscription {
    cache: Cache,
    region: Option<String>,
    key: Option<Key>,
    events: broadcast::Receiver<Arc<Event>>,
    /// Comes before those in `events`.
    first: Option<Event>,
}

impl Cache {
    /// Subscribes to the bucket's changes from now on, or on a region's handle to that region's.
    /// It fails with [`Error::Refused`](crate::Error) if the bucket's notifications are off.
    ///
    /// Nobody knows which keys have a tag. So a subscriber to the bucket hears of every tag, and
    /// one to a region or key of the tags of its handle.
    ///
    /// ```no_run
    /// # use memdeck_client::Event;
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// let mut changes = cache.region("prices").subscribe().await?;
    /// loop {
    ///     match changes.next().await {
    ///         Event::Changed(key) | Event::Removed(key) => println!("{} has changed", key.name),
    ///         _ => println!("any price may have changed"),
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn subscribe(&self) -> Result<Subscription> {
        let feed = self.core.feed();
        let mut health = feed.health.clone();
        let sound = async {
            while *health.borrow_and_update() != Health::Sound && health.changed().await.is_ok() {
                if let Health::Refused(refusal) = &*health.borrow() {
                    return Err(refusal.clone());
                }
            }
            Ok(())
        };
        timeout(FIRST_WAIT, sound).await.unwrap_or(Ok(()))?;
        let health = feed.health.borrow();
        Ok(Subscription {
            cache: self.clone(),
            region: Key::read(&self.prefix).region,
            key: None,
            events: feed.events.subscribe(),
            first: (*health != Health::Sound).then_some(Event::Missed),
        })
    }

    /// Like [`Self::subscribe`], for one key.
    pub async fn subscribe_to(&self, key: &str) -> Result<Subscription> {
        Ok(Subscription { key: Some(Key::read(&self.key(key))), ..self.subscribe().await? })
    }
}

impl Subscription {
    /// Waits for the next event. Cancelling it loses none. A subscriber that falls more than 8,192
    /// of the bucket's changes behind gets [`Event::Missed`].
    pub async fn next(&mut self) -> Event {
        if let Some(event) = self.first.take() {
            return event;
        }
        loop {
            match self.events.recv().await {
                Ok(event) if self.concerns(&event) => return Event::clone(&event),
                Ok(_) => {}
                // It cannot be closed while `cache` is held.
                Err(RecvError::Lagged(_) | RecvError::Closed) => {
                    let health = self.cache.core.feed().health.borrow();
                    self.events = self.events.resubscribe();
                    self.first = (*health == Health::Sound).then_some(Event::Resumed);
                    return Event::Missed;
                }
            }
        }
    }

    fn concerns(&self, event: &Event) -> bool {
        match event {
            _ if self.region.is_none() && self.key.is_none() => true,
            Event::Changed(key) | Event::Removed(key) => {
                key.region == self.region && self.key.as_ref().is_none_or(|own| own == key)
            }
            Event::RegionCleared(region) => self.region.as_ref() == Some(region),
            Event::TagInvalidated(tag) => (self.cache.markers.iter())
                .filter_map(|marker| marker.strip_prefix(keys::TAG))
                .any(|own| unescape(own) == *tag),
            Event::Flushed | Event::Missed | Event::Resumed => true,
        }
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { region, key, .. } = self;
        out.debug_struct("Subscription").field("region", region).field("key", key).finish()
    }
}
