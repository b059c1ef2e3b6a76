//! The right to load one key. It is an item without a value under that very key, so whatever
//! invalidates the key, by any client, also ends the lease, and the load's result is not stored.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::watch, time::sleep};

use crate::{
    Cache, Result, Value,
    envelope::{Envelope, Stamps},
    items::{HeldItem, stamp_of},
    local::{LocalChange, ReadStart},
    shared::LoadResult,
    wire::{CommandBatch, MetaReply, RawItem, StoreCondition},
};

/// How long the lease of a process that has died stands in the way.
const LEASE: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);
/// For this long a lease is known by its CAS value, which could recur after a restart of its node.
const QUICK: Duration = Duration::from_millis(100);

pub struct LoadLease {
    claim: HeldItem,
    loaded: watch::Sender<LoadResult>,
    cas: u64,
    asked: Instant,
    began: Option<ReadStart>,
}

/// What a caller knows when it asks for a lease.
pub struct LeaseRequest {
    /// They must be from before the load begins.
    pub stamps: Stamps,
    /// Whether the stamps have yet to be compared with their markers.
    pub is_guess: bool,
    pub condition: StoreCondition,
    /// From before the markers are read.
    pub began: Option<ReadStart>,
}

impl LoadLease {
    /// None if someone else was first, or a guess was wrong.
    pub async fn take(cache: &Cache, key: &str, request: LeaseRequest) -> Result<Option<Self>> {
        let claim = HeldItem::new(&cache.core, key.to_owned(), request.stamps);
        let (loaded, load) = watch::channel(None);
        cache.core.loads.lock().insert(claim.envelope.holder, load);
        let mut lease = Self { claim, loaded, cas: 0, asked: Instant::now(), began: request.began };

        let HeldItem { envelope, is_stored, .. } = &mut lease.claim;
        let guessed = if request.is_guess { &envelope.stamps[..] } else { &[] };
        let mut batch = CommandBatch::default();
        batch.store(key, &envelope.seal(), LEASE, request.condition);
        guessed.iter().for_each(|(marker, _)| batch.get(marker));
        *is_stored = true;
        let mut replies = cache.core.send(batch).await?.into_iter();
        let Some(item) = replies.next().map_or(Ok(None), MetaReply::done)? else {
            *is_stored = false;
            return Ok(None);
        };
        for ((_, stamp), marker) in guessed.iter().zip(replies) {
            if marker.item()?.and_then(stamp_of) != Some(*stamp) {
                return Ok(None);
            }
        }
        lease.cas = item.cas;
        Ok(Some(lease))
    }

    /// Keeps the lease for as long as `load` takes, and then stores its result in its place.
    pub async fn fill<T: Value, E>(
        mut self,
        cache: &Cache,
        ttl: Duration,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let value = tokio::select! {
            biased;
            loaded = load => loaded?,
            never = self.renew() => match never {},
        };
        self.loaded.send_replace(Some(Arc::new(value.clone())));
        if let Err(error) = self.store(cache, &value, ttl).await {
            tracing::debug!(%error, "a loaded value was not cached");
        }
        Ok(value)
    }

    async fn store<T: Value>(&mut self, cache: &Cache, value: &T, ttl: Duration) -> Result<()> {
        let (stamps, body) = (self.claim.envelope.stamps.clone(), cache.pack(value)?);
        let (new, sent) = (Envelope { holder: 0, stamps, body }, cache.moment());
        let is_quick = self.cas != 0 && self.asked.elapsed() < QUICK;
        let stored = if is_quick { self.store_by_cas(&new, ttl).await } else { None };
        let Some(left) = stored else {
            return self.claim.end(Some((&new, ttl))).await.map(drop);
        };
        self.claim.is_stored = false;
        let (Some(local), key) = (&cache.core.local, &self.claim.key) else { return Ok(()) };
        match self.began.zip(sent) {
            Some(moments) => {
                local.insert_loaded(key, value.clone(), &new.stamps, left, moments.into())
            }
            None => local.forget(key.as_bytes(), LocalChange::Write),
        }
        Ok(())
    }

    /// None unless it was stored. Otherwise how long the local cache may keep it, which the
    /// bucket's limits can make less than `ttl`.
    async fn store_by_cas(&self, new: &Envelope, ttl: Duration) -> Option<Duration> {
        let (HeldItem { core, key, .. }, mut batch) = (&self.claim, CommandBatch::default());
        batch.store(key, &new.seal(), ttl, StoreCondition::Unchanged(self.cas));
        if self.began.is_some() {
            batch.peek(key);
        }
        let mut replies = core.send(batch).await.ok()?.into_iter();
        let mut next = || replies.next()?.done().ok()?;
        let stored: RawItem = next()?;
        Some(next().filter(|found| found.cas == stored.cas).map_or(Duration::ZERO, |it| it.ttl))
    }

    async fn renew(&self) -> Infallible {
        let HeldItem { core, key, envelope, .. } = &self.claim;
        loop {
            sleep(RENEWAL).await;
            core.replace_held(key, envelope, Some((envelope, LEASE)), || true).await.ok();
        }
    }
}

impl Drop for LoadLease {
    fn drop(&mut self) {
        self.claim.core.loads.lock().remove(&self.claim.envelope.holder);
    }
}
