//! Predicts each bucket's hit ratio under other quotas.
//!
//! Gateways trace a sample of the keys that is chosen by hash, as in SHARDS. The sweeper's policy is
//! not LRU, so reuse distances would not predict it. The trace is replayed instead, against a
//! simulated cache of each quota that evicts by the sweeper's own rule.

mod model;
mod simulated_cache;
#[cfg(test)]
mod tests;
pub(crate) mod window;

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, Mutex},
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    format::{count, megabytes, percent},
    insight::Sizing,
    link::{BucketCounters, MAX_REPORT_SECONDS, ReportedSecond},
    names::BucketId,
    routing::Snapshot,
    trace::Trace,
};
use memdeck_planner::sharing::curve::MissCurve;
use memdeck_store::{Result, internal};
use memdeck_supervisor::lock;
use tokio::task::spawn_blocking;

use self::{
    model::{BucketShape, Model, NoCurve},
    window::BucketTraffic,
};

/// Traces and their accesses that wait for the worker. More are dropped.
const MAX_QUEUED: usize = 500_000;
/// In the simulated caches of all buckets, at about 50 bytes each.
const MAX_ENTRIES: usize = 1_000_000;
/// To make room, a bucket with more than this has its sample halved, and one with fewer is set aside.
const FEW_ENTRIES: usize = 4096;
/// How long a model is kept without traffic, and how long a look at its curve keeps it from being
/// set aside.
const KEPT_SECONDS: u32 = 2 * 3600;
/// How long a count of connections holds.
const CONNECTIONS_SECONDS: u32 = 5;
/// A difference in hit ratio below this is told as none.
pub(crate) const NO_DIFFERENCE: f64 = 0.005;

/// A bucket's second at one gateway.
struct QueuedSecond {
    bucket: BucketId,
    at: u32,
    traffic: BucketTraffic,
    connections: u64,
    trace: Option<Trace>,
}

#[derive(Default)]
struct TrackedBucket {
    model: Model,
    /// When its curve was last asked for.
    asked_at: u32,
    /// The most that one gateway has had open lately, and when.
    connections: (u64, u32),
}

#[derive(Default)]
pub struct SizingModels {
    /// With its size, as [`MAX_QUEUED`] counts it.
    queue: Mutex<(Vec<QueuedSecond>, usize)>,
    buckets: Mutex<HashMap<BucketId, TrackedBucket>>,
}

/// What is known of a bucket's recent traffic.
#[derive(Default)]
pub struct SizingOutlook {
    /// Without its summary.
    pub sizing: Sizing,
    pub traffic: BucketTraffic,
    /// At the gateway that has the most.
    pub connections: u64,
    lack: Option<NoCurve>,
}

fn unix_time() -> u32 {
    Utc::now().timestamp().try_into().unwrap_or(u32::MAX)
}

fn traffic(row: &BucketCounters) -> BucketTraffic {
    let BucketCounters { hits, misses, sets, updates, bytes_in, .. } = *row;
    BucketTraffic { gets: hits.saturating_add(misses), hits, sets, updates, bytes_in }
}

impl SizingModels {
    /// Seconds are placed by the control server's clock, as the gateways' may differ.
    pub fn enqueue(&self, seconds: &[&ReportedSecond]) {
        let (now, newest) = (unix_time(), seconds.last().map_or(0, |second| second.sequence));
        let (queue, size) = &mut *lock(&self.queue);
        for second in seconds {
            let age = newest.saturating_sub(second.sequence).min(MAX_REPORT_SECONDS as u64);
            for row in &second.buckets {
                let more = 1 + row.trace.as_ref().map_or(0, |trace| trace.accesses.len());
                if *size + more <= MAX_QUEUED {
                    *size += more;
                    queue.push(QueuedSecond {
                        bucket: row.bucket,
                        at: now.saturating_sub(age as u32),
                        traffic: traffic(row),
                        connections: row.connections,
                        trace: row.trace.clone(),
                    });
                }
            }
        }
    }

    /// A worker's step.
    pub(crate) async fn replay_queued(self: &Arc<Self>, snapshot: Arc<Snapshot>) -> Result<()> {
        if lock(&self.queue).0.is_empty() {
            return Ok(());
        }
        let models: Arc<Self> = self.clone();
        spawn_blocking(move || models.replay(&snapshot, unix_time())).await.map_err(internal)
    }

    fn replay(&self, snapshot: &Snapshot, now: u32) {
        let (seconds, _) = mem::take(&mut *lock(&self.queue));
        for QueuedSecond { bucket, at, traffic, connections, trace } in seconds {
            let Some(route) = snapshot.bucket(bucket) else { continue };
            if trace.is_none() && route.limits.connections.is_none() {
                continue;
            }
            let mut buckets = lock(&self.buckets);
            let tracked = buckets.entry(bucket).or_default();
            let (most, when) = tracked.connections;
            if connections >= most || at.saturating_sub(when) >= CONNECTIONS_SECONDS {
                tracked.connections = (connections, at);
            }
            if let Some(trace) = trace {
                let nodes = snapshot.clusters.get(route.cluster).map_or(1, |it| it.nodes.len());
                let copies = u32::from(route.copies).min(nodes as u32);
                let shape =
                    BucketShape { quota_mb: route.quota_mb, copies, namespace: route.namespace };
                tracked.model.feed(shape, at, traffic, &trace);
            }
        }
        let mut buckets = lock(&self.buckets);
        buckets.retain(|id, tracked| {
            let heard = tracked.model.last_heard().max(tracked.connections.1);
            snapshot.bucket(*id).is_some() && now.saturating_sub(heard) < KEPT_SECONDS
        });
        keep_within(MAX_ENTRIES, &mut buckets, now);
    }

    /// `spare_mb` is what its cluster has room for beside all quotas.
    pub fn outlook(&self, bucket: BucketId, quota_mb: u64, spare_mb: u64) -> SizingOutlook {
        let (now, buckets) = (unix_time(), lock(&self.buckets));
        let mut outlook = SizingOutlook { lack: Some(NoCurve::IDLE), ..SizingOutlook::default() };
        outlook.sizing.quota_mb = quota_mb;
        outlook.sizing.max_quota_mb = Some(quota_mb.saturating_add(spare_mb));
        let Some(TrackedBucket { model, connections, .. }) = buckets.get(&bucket) else {
            return outlook;
        };
        if now.saturating_sub(connections.1) <= 2 * CONNECTIONS_SECONDS {
            outlook.connections = connections.0;
        }
        if model.quota_mb() == quota_mb {
            let since = model.window.panes(now).next().map(|pane| pane.from);
            outlook.traffic = model.window.traffic(now);
            outlook.sizing.gets = outlook.traffic.gets;
            outlook.sizing.since = since.and_then(|at| DateTime::from_timestamp(at.into(), 0));
            outlook.sizing.sampled_share = Some((-f64::from(model.shift())).exp2());
            outlook.lack = model.curve(now).map(|items| outlook.sizing.items = items).err();
        }
        outlook
    }

    /// None while too little is known of the bucket at that quota.
    pub fn miss_curve(&self, bucket: BucketId, quota_mb: u64) -> Option<MissCurve> {
        let buckets = lock(&self.buckets);
        let model: &Model = &buckets.get(&bucket)?.model;
        (model.quota_mb() == quota_mb).then(|| model.miss_curve(unix_time()).ok())?
    }

    /// Takes the bytes of each bucket that has a loan. Those are the last to be set aside.
    pub fn set_borrowers(&self, held: &HashMap<BucketId, u64>) {
        let now: u32 = unix_time();
        for (id, tracked) in lock(&self.buckets).iter_mut() {
            tracked.model.held_with_loan = held.get(id).copied();
            if held.contains_key(id) {
                tracked.asked_at = now;
            }
        }
    }

    pub fn note_interest(&self, bucket: BucketId) {
        if let Some(tracked) = lock(&self.buckets).get_mut(&bucket) {
            tracked.asked_at = unix_time();
            if tracked.model.is_set_aside() {
                tracked.model = Model::default();
            }
        }
    }
}

/// Halves the largest samples first. If that is not enough, it sets aside the buckets with the
/// fewest gets, and last those that somebody has looked at.
fn keep_within(limit: usize, buckets: &mut HashMap<BucketId, TrackedBucket>, now: u32) {
    let mut entries: usize = buckets.values().map(|tracked| tracked.model.entries()).sum();
    if entries <= limit {
        return;
    }
    let goal = limit / 10 * 9;
    let mut all: Vec<&mut TrackedBucket> = buckets.values_mut().collect();
    for bound in [8, 4, 2, 1].map(|factor| factor * FEW_ENTRIES) {
        for TrackedBucket { model, .. } in &mut all {
            let before = model.entries();
            if entries > goal && before > bound {
                model.thin();
                entries -= before - model.entries();
            }
        }
    }
    all.sort_by_cached_key(|tracked| {
        let is_watched = now.saturating_sub(tracked.asked_at) < KEPT_SECONDS;
        (is_watched, tracked.model.window.traffic(now).gets)
    });
    for TrackedBucket { model, .. } in all {
        if entries > goal {
            entries -= model.entries();
            model.set_aside();
        }
    }
}

pub fn summary(SizingOutlook { sizing, lack, .. }: &SizingOutlook) -> String {
    let Some(today) = sizing.today().map(|point| point.hit_ratio) else {
        return match lack {
            Some(NoCurve::Gets { needed }) => format!(
                "There is too little traffic to predict from: it takes {} gets within an hour at \
                 this quota, and there have been {}.",
                count(*needed),
                count(sizing.gets)
            ),
            _ => {
                "The bucket holds too few items, for its traffic, to predict from a sample of them."
                    .to_owned()
            }
        };
    };
    let mut sentences: Vec<String> = Vec::new();
    let changes = [("Doubling", "raise", sizing.doubled()), ("Halving", "lower", sizing.halved())];
    for (change, verb, point) in changes {
        let Some(point) = point else { continue };
        let effect = if (point.hit_ratio - today).abs() < NO_DIFFERENCE {
            format!("leave the hit ratio at {}", percent(today))
        } else {
            format!("{verb} the hit ratio from {} to {}", percent(today), percent(point.hit_ratio))
        };
        sentences
            .push(format!("{change} the quota to {} would {effect}.", megabytes(point.quota_mb)));
    }
    if sizing.doubled().is_some_and(|doubled| !sizing.has_room_for(doubled.quota_mb)) {
        let most = megabytes(sizing.max_quota_mb.unwrap_or(sizing.quota_mb));
        sentences.push(format!("The cluster has room for a quota of {most} at most."));
    }
    if [sizing.doubled(), sizing.halved()].iter().flatten().any(|point| !point.settled) {
        sentences.push("The data is still growing, so these figures may yet change.".to_owned());
    }
    sentences.join(" ")
}
