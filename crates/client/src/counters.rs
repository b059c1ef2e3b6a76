//! Counts the reads of each cached name, and tells a gateway once a second.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, PoisonError, RwLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use crate::{Error, keys, pool::GatewayPool, wire::CommandBatch};

const REPORT_PAUSE: Duration = Duration::from_secs(1);

/// Counts of [`Cache::cached`](crate::Cache::cached), over all names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that the local cache served.
    pub local_hits: u64,
    /// Reads that the bucket served, or another caller's load.
    pub hits: u64,
    /// Reads that ran their loader.
    pub misses: u64,
    /// Of all calls. Those of the feed, and those that report these counts, are left out.
    pub round_trips: u64,
    /// False if there is no local cache, or it is bypassed because the feed is off or not current.
    pub local_in_use: bool,
}

impl Stats {
    /// Hits of both kinds, and misses.
    pub fn reads(&self) -> u64 {
        self.local_hits + self.hits + self.misses
    }
}

#[derive(Default)]
pub struct NameCounts {
    pub local_hits: AtomicU64,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub load_us: AtomicU64,
}

type CountsByName = BTreeMap<&'static str, [u64; 4]>;

#[derive(Default)]
pub struct ReadCounters {
    /// Names are literals, so there are few.
    names: RwLock<BTreeMap<&'static str, Arc<NameCounts>>>,
    pub round_trips: AtomicU64,
}

impl ReadCounters {
    pub fn of(&self, name: &'static str) -> Arc<NameCounts> {
        let known = self.names.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned();
        known.unwrap_or_else(|| {
            let mut names = self.names.write().unwrap_or_else(PoisonError::into_inner);
            Arc::clone(names.entry(name).or_default())
        })
    }

    pub fn stats(&self, local_in_use: bool) -> Stats {
        let reading = self.read();
        let [local_hits, hits, misses] = [0, 1, 2].map(|at| reading.values().map(|n| n[at]).sum());
        let round_trips: u64 = self.round_trips.load(Relaxed);
        Stats { local_hits, hits, misses, round_trips, local_in_use }
    }

    fn read(&self) -> CountsByName {
        let names = self.names.read().unwrap_or_else(PoisonError::into_inner);
        let load = |NameCounts { local_hits, hits, misses, load_us }: &NameCounts| {
            [local_hits, hits, misses, load_us].map(|count| count.load(Relaxed))
        };
        names.iter().map(|(name, counts)| (*name, load(counts))).collect()
    }
}

/// When it is dropped, its task reports once more and ends.
pub struct StatsReporter(mpsc::Sender<oneshot::Sender<()>>);

impl StatsReporter {
    pub fn start(counters: Arc<ReadCounters>, pool: Arc<GatewayPool>) -> Self {
        let (reporter, mut calls) = mpsc::channel::<oneshot::Sender<()>>(1);
        tokio::spawn(async move {
            let mut reported = CountsByName::new();
            loop {
                // A caller waits until its part of the call is dropped.
                let call = timeout(REPORT_PAUSE, calls.recv()).await;
                report(&pool, counters.read(), &mut reported).await;
                if matches!(call, Ok(None)) {
                    break;
                }
            }
        });
        Self(reporter)
    }

    pub async fn report(&self) {
        let (call, done) = oneshot::channel();
        self.0.send(call).await.ok();
        done.await.ok();
    }
}

/// Counts that no gateway took are kept for the next report. Those that one may have are not.
async fn report(pool: &GatewayPool, reading: CountsByName, reported: &mut CountsByName) {
    let mut batch = CommandBatch::default();
    for (name, counts) in &reading {
        let before = reported.get(name).copied().unwrap_or_default();
        if *counts != before {
            let new = std::array::from_fn(|at| counts[at].wrapping_sub(before[at]));
            batch.count_name(&keys::name(name), new);
        }
    }
    if batch.count > 0 && matches!(pool.send(batch).await, Ok(_) | Err(Error::Uncertain(_))) {
        *reported = reading;
    }
}
