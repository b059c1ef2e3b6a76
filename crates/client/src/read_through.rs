//! Read-through: a value from the cache, or else from its loader, which one caller runs for all.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use serde::Serialize;
use tokio::time::{sleep, timeout_at};

use crate::{
    Cache, Error, Result, Value,
    counters::NameCounts,
    keys,
    lease::{LeaseRequest, LoadLease},
    wire::StoreCondition,
};

/// How long a caller waits for others' loads before it runs its own.
const LOAD_WAIT: Duration = Duration::from_secs(30);
/// Between looks at a load in another process. Within these, a pause is a quarter of the wait so far.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

enum ReadOutcome<T> {
    Found(T),
    ToLoad(LoadLease),
}

impl Cache {
    /// The value for `name` and `inputs`. On a miss it comes from `load`, and is kept for `ttl`.
    ///
    /// - Of all callers in all processes, one loads, and the others wait up to 30 s for its result.
    ///   If it fails, is cancelled or dies, the next takes over.
    /// - A result is not stored if its key, region, tag or bucket was invalidated meanwhile.
    /// - If the cache is down, or holds a value of another type, `load` serves. The only errors
    ///   are its own, and they are not cached.
    ///
    /// Equal inputs must serialize alike, which those of a `HashMap` do not.
    ///
    /// ```no_run
    /// # use std::{io, time::Duration};
    /// # async fn reviews(book: u32, page: u32) -> io::Result<Vec<String>> { Ok(Vec::new()) }
    /// # async fn example(cache: memdeck_client::Cache) -> Result<(), Box<dyn std::error::Error>> {
    /// let ttl = Duration::from_secs(120);
    /// let shown = cache.cached("reviews", (12, 1), ttl, || reviews(12, 1)).await?;
    /// // After a change in the database:
    /// cache.forget("reviews", (12, 1)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn cached<T: Value, E, F: Future<Output = Result<T, E>>>(
        &self,
        name: &'static str,
        inputs: impl Serialize,
        ttl: Duration,
        load: impl FnOnce() -> F,
    ) -> Result<T, E> {
        let (counts, key) = (self.core.counters.of(name), keys::call(&self.prefix, name, &inputs));
        if let Some(value) = key.as_ref().ok().and_then(|key| self.get_local(key)) {
            counts.local_hits.fetch_add(1, Relaxed);
            return Ok(value);
        }
        // Boxed, so that a hit does not carry the state of a load around.
        let turn = match &key {
            Ok(key) => Box::pin(self.read_or_lease(key)).await,
            Err(error) => Err(error.clone()),
        };
        match turn {
            Ok(ReadOutcome::Found(value)) => {
                counts.hits.fetch_add(1, Relaxed);
                Ok(value)
            }
            Ok(ReadOutcome::ToLoad(lease)) => {
                Box::pin(lease.fill(self, ttl, timed(&counts, load))).await
            }
            Err(error) => {
                tracing::debug!(name, %error, "loading without the cache");
                Box::pin(timed(&counts, load)).await
            }
        }
    }

    /// Invalidates what [`Self::cached`] holds for `name` and `inputs`, or is loading for them.
    pub async fn forget(&self, name: &str, inputs: impl Serialize) -> Result<()> {
        let key = keys::call(&self.prefix, name, &inputs)?;
        self.core.delete(&key, None).await.map(drop)
    }

    async fn read_or_lease<T: Value>(&self, key: &str) -> Result<ReadOutcome<T>> {
        let asked = Instant::now();
        let deadline = asked + LOAD_WAIT;
        if let Some(lease) = self.lease_unseen(key).await {
            return Ok(ReadOutcome::ToLoad(lease));
        }
        let mut has_lost = false;
        while Instant::now() < deadline {
            let began = self.moment();
            let (entry, stamps) = self.core.look_at(key, &self.markers, true).await?;
            if let Ok(Some(value)) = self.decode(key, &entry, began) {
                return Ok(ReadOutcome::Found(value));
            }
            if let Some(lease) = entry.envelope.as_ref().filter(|found| found.body.is_empty()) {
                let joined = timeout_at(deadline.into(), self.core.loads.join(lease.holder)).await;
                if let Ok(Some(value)) = joined {
                    return Ok(ReadOutcome::Found(value));
                }
            } else {
                let request =
                    LeaseRequest { stamps, is_guess: false, condition: entry.unchanged(), began };
                if let Some(lease) = LoadLease::take(self, key, request).await? {
                    return Ok(ReadOutcome::ToLoad(lease));
                } else if !std::mem::replace(&mut has_lost, true) {
                    continue;
                }
            }
            sleep((asked.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
        Err(Error::Locked)
    }

    /// Saves the first look at a key that the local cache knows to have been deleted.
    async fn lease_unseen(&self, key: &str) -> Option<LoadLease> {
        let began = Some(self.moment()?);
        let stamps = self.core.local.as_ref()?.guess_stamps(key, &self.markers)?;
        let request =
            LeaseRequest { stamps, is_guess: true, condition: StoreCondition::Absent, began };
        LoadLease::take(self, key, request).await.ok()?
    }
}

async fn timed<F: Future>(counts: &NameCounts, load: impl FnOnce() -> F) -> F::Output {
    let began = Instant::now();
    let loaded = load().await;
    counts.load_us.fetch_add(began.elapsed().as_micros() as u64, Relaxed);
    counts.misses.fetch_add(1, Relaxed);
    loaded
}
