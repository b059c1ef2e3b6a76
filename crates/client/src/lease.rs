//! The right to load one key. It is an item without a value under that very key, so whatever
//! invalidates the key, by any client, also ends the lease, and the load's result is not stored.

use std::{
    any::Any,
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{runtime::Handle, sync::watch, time::sleep};

use crate::{
    Cache, Result, Value,
    cache::Core,
    envelope::{Envelope, Stamps},
    items::new_holder,
    wire::Condition,
};

/// How long the lease of a process that has died stands in the way.
const LEASE: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);

type Loaded = Option<Arc<dyn Any + Send + Sync>>;

/// The loads that run in this process, by holder. A caller joins the one whose lease it has just
/// read. Joining by key could give it a result from before an invalidation that it knows of.
#[derive(Default)]
pub struct Loads(Mutex<HashMap<u64, watch::Receiver<Loaded>>>);

impl Loads {
    /// None if the load runs elsewhere, or fails.
    pub async fn join<T: Value>(&self, holder: u64) -> Option<T> {
        let mut load = self.lock().get(&holder)?.clone();
        let loaded = load.wait_for(Option::is_some).await.ok()?.clone()?;
        loaded.downcast_ref().cloned()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, watch::Receiver<Loaded>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An item that keeps others waiting: a lease or a lock. If it is dropped while it may be in the
/// bucket, a task removes it.
pub struct Claim {
    pub core: Arc<Core>,
    pub key: String,
    pub envelope: Envelope,
    is_stored: bool,
}

impl Claim {
    pub fn new(core: &Arc<Core>, key: String, stamps: Stamps) -> Self {
        let envelope = Envelope { holder: new_holder(), stamps, ..Envelope::default() };
        Self { core: Arc::clone(core), key, envelope, is_stored: false }
    }

    /// False if someone else was first.
    pub async fn stake(&mut self, ttl: Duration, condition: Condition) -> Result<bool> {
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

impl Drop for Claim {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_stored, Handle::try_current()) {
            let (core, key, held) = (self.core.clone(), self.key.clone(), self.envelope.clone());
            runtime.spawn(async move { core.replace_held(&key, &held, None, || true).await });
        }
    }
}

pub struct Lease {
    claim: Claim,
    loaded: watch::Sender<Loaded>,
}

impl Lease {
    /// None if someone else was first. `stamps` must be from before the load begins.
    pub async fn take(
        core: &Arc<Core>,
        key: &str,
        stamps: Stamps,
        condition: Condition,
    ) -> Result<Option<Self>> {
        let claim = Claim::new(core, key.to_owned(), stamps);
        let (loaded, load) = watch::channel(None);
        core.loads.lock().insert(claim.envelope.holder, load);
        let mut lease = Self { claim, loaded };
        Ok(lease.claim.stake(LEASE, condition).await?.then_some(lease))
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
        let stored = async {
            let (stamps, body) = (self.claim.envelope.stamps.clone(), cache.pack(&value)?);
            self.claim.end(Some((&Envelope { holder: 0, stamps, body }, ttl))).await
        };
        if let Err(error) = stored.await {
            tracing::debug!(%error, "a loaded value was not cached");
        }
        Ok(value)
    }

    async fn renew(&self) -> Infallible {
        let Claim { core, key, envelope, .. } = &self.claim;
        loop {
            sleep(RENEWAL).await;
            core.replace_held(key, envelope, Some((envelope, LEASE)), || true).await.ok();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.claim.core.loads.lock().remove(&self.claim.envelope.holder);
    }
}
