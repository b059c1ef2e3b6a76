//! When each bucket was last flushed and each slot last started empty, as told by the snapshots.
//! Times are microseconds of Unix time.

use std::{collections::HashMap, sync::Arc};

use memdeck_model::{
    names::{BucketId, ClusterId},
    routing::{BucketRoute, SLOTS, SlotRun, Snapshot},
};

#[derive(Clone, Copy, Default)]
pub struct BucketPast {
    /// Whether it began empty while snapshots were followed, so that every store of it was seen.
    pub is_seen_from_the_start: bool,
    /// The last two, as misses are judged a moment after they happened.
    flushes: [i64; 2],
    map: (ClusterId, u8),
}

#[derive(Default)]
pub struct RoutingHistory {
    last: Option<Arc<Snapshot>>,
    buckets: HashMap<BucketId, BucketPast>,
    /// For the slot maps that have lost any.
    emptied: HashMap<(ClusterId, u8), Box<[i64]>>,
}

fn run_of(runs: &[SlotRun], slot: u16) -> Option<&SlotRun> {
    runs.get(runs.partition_point(|run| run.last < slot)).filter(|run| run.first <= slot)
}

/// When the flush between two routes of a bucket took effect. None if there was none.
fn flush_between(old: &BucketRoute, new: &BucketRoute, now: i64) -> Option<i64> {
    let has_moved: bool = old.mirror.is_some_and(|it| old.namespace ^ it.salt == new.namespace);
    let scheduled = old.scheduled_flush.filter(|flush| flush.namespace == new.namespace);
    (old.namespace != new.namespace && !has_moved)
        .then(|| scheduled.map_or(now, |flush| flush.at.timestamp_micros().min(now)))
}

impl RoutingHistory {
    pub fn snapshot(&self) -> Option<&Arc<Snapshot>> {
        self.last.as_ref()
    }

    /// `now` is when `snapshot` was published.
    pub fn follow(&mut self, snapshot: &Arc<Snapshot>, now: i64) {
        let last: Option<Arc<Snapshot>> = self.last.replace(Arc::clone(snapshot));
        let none = Snapshot::default();
        let before: &Snapshot = last.as_deref().unwrap_or(&none);
        for (old, new) in snapshot.buckets.changes_since(&before.buckets) {
            let known: Option<BucketPast> = old.and_then(|old| self.buckets.remove(&old.id));
            let Some(route) = new else { continue };
            let is_new: bool = last.is_some() && !route.needs_bucket_moves();
            let new = BucketPast { is_seen_from_the_start: is_new, ..BucketPast::default() };
            let mut past: BucketPast = known.unwrap_or(new);
            if let Some(at) = old.and_then(|old| flush_between(old, route, now)) {
                past.flushes = [at, past.flushes[0]];
            }
            self.buckets
                .insert(route.id, BucketPast { map: (route.cluster, route.copies), ..past });
        }
        self.emptied.retain(|(cluster, copies), _| !snapshot.runs(*cluster, *copies).is_empty());
        let Some(last) = last else { return };
        let changed = snapshot.clusters.changes_since(&last.clusters);
        for cluster in changed.into_iter().filter_map(|(_, new)| new) {
            for map in &cluster.maps {
                let old: &[SlotRun] = last.runs(cluster.id, map.copies);
                self.compare((cluster.id, map.copies), old, &map.runs, now);
            }
        }
    }

    /// A slot starts empty when none of its replicas has been getting its writes.
    fn compare(&mut self, map: (ClusterId, u8), old: &[SlotRun], new: &[SlotRun], now: i64) {
        if old == new {
            return;
        }
        for slot in 0..SLOTS as u16 {
            let Some(old) = run_of(old, slot).filter(|run| !run.replicas.is_empty()) else {
                continue;
            };
            let mut replicas = run_of(new, slot).into_iter().flat_map(|run| &run.replicas);
            if !replicas.any(|it| old.replicas.contains(it) || old.backfilling.contains(it)) {
                let times = self.emptied.entry(map).or_insert_with(|| vec![0; SLOTS].into());
                times[usize::from(slot)] = now;
            }
        }
    }

    pub fn bucket(&self, id: BucketId) -> Option<BucketPast> {
        self.buckets.get(&id).copied()
    }

    /// Zero if it never has.
    pub fn slot_emptied_at(&self, bucket: &BucketPast, slot: u16) -> i64 {
        let times = self.emptied.get(&bucket.map);
        times.and_then(|times| times.get(usize::from(slot))).copied().unwrap_or(0)
    }
}

impl BucketPast {
    /// The last flush before `time`. Zero if there was none.
    pub fn flushed_before(&self, time: i64) -> i64 {
        self.flushes.into_iter().find(|at| *at <= time).unwrap_or(self.flushes[1].min(time))
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::{
        names::NodeId,
        routing::{ClusterRoute, Mirror, Replica, SlotMap},
    };

    use super::*;

    #[test]
    fn a_move_is_neither_a_flush_nor_a_loss() {
        let replicas = |epochs: &[u32]| {
            epochs.iter().map(|&epoch| Replica { node: NodeId(1), epoch }).collect()
        };
        let mut history = RoutingHistory::default();
        let mirror = Some(Mirror { cluster: ClusterId(0), copies: 1, salt: 3 });
        for (now, namespace, mirror, epochs, backfilling, flushed, emptied) in [
            (10, 1, mirror, &[1][..], &[2][..], 0, 0),
            (20, 2, None, &[2, 1], &[], 0, 0),
            (30, 5, None, &[2], &[], 30, 0),
            (40, 5, None, &[3], &[], 30, 40),
        ] {
            let (replicas, backfilling) = (replicas(epochs), replicas(backfilling));
            let run = SlotRun { first: 0, last: 9, replicas, backfilling };
            let maps = vec![SlotMap { copies: 1, runs: vec![run] }];
            let bucket = BucketRoute { namespace, mirror, copies: 1, ..BucketRoute::default() };
            let snapshot = Snapshot {
                clusters: vec![ClusterRoute { maps, ..ClusterRoute::default() }].into(),
                buckets: vec![bucket].into(),
                ..Snapshot::default()
            };
            history.follow(&Arc::new(snapshot), now);
            let past = history.bucket(BucketId(0)).unwrap();
            assert_eq!(past.flushed_before(now), flushed);
            assert_eq!(history.slot_emptied_at(&past, 9), emptied);
            assert!(!past.is_seen_from_the_start && past.flushed_before(29) == 0);
        }
    }
}
