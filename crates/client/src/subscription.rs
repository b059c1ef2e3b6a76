//! Gives a subscriber the events that concern it.

use std::{fmt, sync::Arc, time::Duration};

use tokio::{
    sync::broadcast::{self, error::RecvError},
    time::timeout,
};

use crate::{
    Cache, Event, Key, Result,
    feed::FeedHealth,
    keys::{self, unescape},
};

/// How long a new subscription waits for the feed to be current.
const FIRST_WAIT: Duration = Duration::from_secs(5);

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
        let current = async {
            while *health.borrow_and_update() != FeedHealth::Current
                && health.changed().await.is_ok()
            {
                if let FeedHealth::Refused(refusal) = &*health.borrow() {
                    return Err(refusal.clone());
                }
            }
            Ok(())
        };
        timeout(FIRST_WAIT, current).await.unwrap_or(Ok(()))?;
        let health = feed.health.borrow();
        Ok(Subscription {
            cache: self.clone(),
            region: Key::read(&self.prefix).region,
            key: None,
            events: feed.events.subscribe(),
            first: (*health != FeedHealth::Current).then_some(Event::Missed),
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
                    self.first = (*health == FeedHealth::Current).then_some(Event::Resumed);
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
