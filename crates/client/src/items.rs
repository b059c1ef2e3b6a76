//! Reads items together with the markers of their region and tags, and writes them.
//!
//! A marker holds a random number, and an item notes the numbers that its markers had before its
//! value was computed. To invalidate is to delete the marker. The next one gets a new number,
//! whether the last was deleted or evicted, so old items never count again.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use crate::{
    Error, Result,
    envelope::{Envelope, MAX_MARKERS, Stamps},
    local::LocalChange,
    shared::SharedCache,
    wire::{CommandBatch, FLAGS, MetaReply, RawItem, StoreCondition},
};

/// How often a write by CAS is tried, while the item keeps changing and yet stays the writer's.
pub const TRIES: usize = 8;

/// What a key holds.
#[derive(Default)]
pub struct KeyState {
    cas: Option<u64>,
    pub ttl: Duration,
    /// None if there is none, or it has been invalidated.
    pub envelope: Option<Envelope>,
    is_foreign: bool,
}

impl KeyState {
    fn new(item: Option<RawItem>) -> Self {
        let Some(RawItem { cas, flags, ttl, data }) = item else { return Self::default() };
        let envelope = Some(data).filter(|_| flags == FLAGS).and_then(Envelope::open);
        Self { cas: Some(cas), ttl, is_foreign: envelope.is_none(), envelope }
    }

    pub fn value<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        if self.is_foreign {
            return Err(Error::Decode("another client library wrote it".to_owned()));
        }
        self.envelope.as_ref().map_or(Ok(None), Envelope::value)
    }

    /// The condition that nobody has written since.
    pub fn unchanged(&self) -> StoreCondition {
        self.cas.map_or(StoreCondition::Absent, StoreCondition::Unchanged)
    }

    pub fn is_held_by(&self, holder: u64) -> bool {
        self.envelope.as_ref().is_some_and(|envelope| envelope.holder == holder)
    }
}

/// Never 0, which is nobody.
fn new_holder() -> u64 {
    rand::random::<u64>() | 1
}

/// The number that a marker holds.
pub fn stamp_of(marker: RawItem) -> Option<u64> {
    str::from_utf8(&marker.data).ok()?.parse().ok()
}

impl SharedCache {
    pub async fn send(&self, batch: CommandBatch) -> Result<Vec<MetaReply>> {
        if batch.count == 0 {
            return Ok(Vec::new());
        }
        self.counters.round_trips.fetch_add(1, Relaxed);
        self.pool.send(batch).await
    }

    /// Reads `keys` and those of `markers` that exist in one round trip, after what `batch` holds.
    async fn fetch(
        &self,
        mut batch: CommandBatch,
        keys: &[&str],
        markers: &[String],
    ) -> Result<(Vec<KeyState>, Stamps)> {
        let earlier = batch.count;
        keys.iter().for_each(|key| batch.get(key));
        markers.iter().for_each(|marker| batch.get(marker));
        let mut items = self.send(batch).await?.into_iter().map(MetaReply::item);
        items.by_ref().take(earlier).try_for_each(|reply| reply.map(drop))?;
        let entries = items.by_ref().take(keys.len()).map(|item| item.map(KeyState::new));
        let entries = entries.collect::<Result<Vec<KeyState>>>()?;
        let mut stamps = Stamps::with_capacity(markers.len());
        for (marker, item) in markers.iter().zip(items) {
            stamps.extend(item?.and_then(stamp_of).map(|stamp| (marker.clone(), stamp)));
        }
        Ok((entries, stamps))
    }

    /// Reads `keys`. An item counts if it has all of `markers`, and none of its markers has
    /// changed. With `to_write`, missing markers are made, so that the stamps are complete.
    pub async fn look(
        &self,
        keys: &[&str],
        markers: &[String],
        to_write: bool,
    ) -> Result<(Vec<KeyState>, Stamps)> {
        if markers.len() > MAX_MARKERS {
            let message = format!("a key takes at most {MAX_MARKERS} tags and regions");
            return Err(Error::Setup(message));
        }
        let (mut entries, mut stamps) = self.fetch(CommandBatch::default(), keys, markers).await?;
        if to_write && stamps.len() < markers.len() {
            // Repeating these after a delete would bring a number back, and old items with it.
            let mut batch = CommandBatch::default();
            for marker in markers.iter().filter(|marker| !has(&stamps, marker)) {
                let stamp = rand::random::<u64>().to_string();
                batch.store(marker, stamp.as_bytes(), Duration::MAX, StoreCondition::Absent);
            }
            (entries, stamps) = self.fetch(batch, keys, markers).await?;
            for marker in markers {
                // It was deleted at once. What is written now is invalid from the start.
                if !has(&stamps, marker) {
                    stamps.push((marker.clone(), rand::random()));
                }
            }
        }

        let named = entries.iter().flat_map(|entry| &entry.envelope).flat_map(|it| &it.stamps);
        let unread: BTreeSet<&String> =
            named.map(|(marker, _)| marker).filter(|marker| !markers.contains(marker)).collect();
        let unread: Vec<String> = unread.into_iter().cloned().collect();
        let further = if unread.is_empty() {
            Stamps::new()
        } else {
            self.fetch(CommandBatch::default(), &[], &unread).await?.1
        };
        for entry in &mut entries {
            entry.envelope.take_if(|envelope| {
                let holds =
                    |it: &(String, u64)| stamps.contains(it) || further.binary_search(it).is_ok();
                !(envelope.stamps.iter().all(holds)
                    && markers.iter().all(|marker| has(&envelope.stamps, marker)))
            });
        }
        Ok((entries, stamps))
    }

    pub async fn look_at(
        &self,
        key: &str,
        markers: &[String],
        to_write: bool,
    ) -> Result<(KeyState, Stamps)> {
        let (mut entries, stamps) = self.look(&[key], markers, to_write).await?;
        Ok((entries.pop().unwrap_or_default(), stamps))
    }

    /// False if `condition` does not hold.
    pub async fn store(
        &self,
        key: &str,
        envelope: &Envelope,
        ttl: Duration,
        condition: StoreCondition,
    ) -> Result<bool> {
        let mut batch = CommandBatch::default();
        batch.store(key, &envelope.seal(), ttl, condition);
        self.change(key, LocalChange::Write, batch).await
    }

    pub async fn delete(&self, key: &str, cas: Option<u64>) -> Result<bool> {
        let mut batch = CommandBatch::default();
        batch.delete(key, cas);
        self.change(key, LocalChange::Delete, batch).await
    }

    async fn change(&self, key: &str, change: LocalChange, batch: CommandBatch) -> Result<bool> {
        let replies = self.send(batch).await;
        // This process reads its own writes, without waiting for the feed.
        if let Some(local) = &self.local {
            local.forget(key.as_bytes(), change);
        }
        Ok(replies?.pop().map_or(Ok(None), MetaReply::done)?.is_some())
    }

    /// Replaces the item, or with None deletes it, if it still counts, has the holder and markers
    /// of `held`, and `is_in_time`. It goes by the holder, as a CAS value from earlier does not
    /// survive a move of the key, and could recur after a restart of its node.
    pub async fn replace_held(
        &self,
        key: &str,
        held: &Envelope,
        new: Option<(&Envelope, Duration)>,
        is_in_time: impl Fn() -> bool,
    ) -> Result<bool> {
        let (markers, mut otherwise) = (held.markers(), Ok(false));
        for _ in 0..TRIES {
            let entry = match self.look_at(key, &markers, false).await {
                Ok((entry, _)) if entry.is_held_by(held.holder) && is_in_time() => entry,
                Ok(_) => break,
                Err(error) => return otherwise.and(Err(error)),
            };
            let written = match new {
                Some((envelope, ttl)) => self.store(key, envelope, ttl, entry.unchanged()).await,
                None => self.delete(key, entry.cas).await,
            };
            match written {
                Ok(false) => {}
                // The next look tells whether it is still to be done.
                Err(error @ Error::Uncertain(_)) => otherwise = Err(error),
                ended => return ended,
            }
        }
        otherwise
    }
}

fn has(stamps: &[(String, u64)], marker: &str) -> bool {
    stamps.iter().any(|(stamped, _)| stamped == marker)
}

/// An item that keeps others waiting: a lease or a lock. If it is dropped while it may be in the
/// bucket, a task removes it.
pub struct HeldItem {
    pub core: Arc<SharedCache>,
    pub key: String,
    pub envelope: Envelope,
    /// Whether it may be in the bucket.
    pub is_stored: bool,
}

impl HeldItem {
    pub fn new(core: &Arc<SharedCache>, key: String, stamps: Stamps) -> Self {
        let envelope = Envelope { holder: new_holder(), stamps, ..Envelope::default() };
        Self { core: Arc::clone(core), key, envelope, is_stored: false }
    }

    /// False if someone else was first.
    pub async fn acquire(&mut self, ttl: Duration, condition: StoreCondition) -> Result<bool> {
        self.is_stored = true;
        self.is_stored = self.core.store(&self.key, &self.envelope, ttl, condition).await?;
        Ok(self.is_stored)
    }

    /// Puts `new` in its place, or nothing. False if it was there no longer.
    pub async fn end(&mut self, new: Option<(&Envelope, Duration)>) -> Result<bool> {
        let ended = self.core.replace_held(&self.key, &self.envelope, new, || true).await?;
        self.is_stored = false;
        Ok(ended)
    }
}

impl Drop for HeldItem {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_stored, Handle::try_current()) {
            let (core, key, held) = (self.core.clone(), self.key.clone(), self.envelope.clone());
            runtime.spawn(async move { core.replace_held(&key, &held, None, || true).await });
        }
    }
}
