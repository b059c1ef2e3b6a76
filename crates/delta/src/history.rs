//! The newest snapshot, and what the last few changed, from which each gateway gets its delta.

use std::{collections::VecDeque, mem, sync::Arc};

use memdeck_model::{
    link::Position,
    routing::{Snapshot, SnapshotDelta},
};

use crate::digested::{ChangedRoutes, DigestedSnapshot};

/// A gateway that has missed more snapshots than this gets a whole one.
const MAX_VERSIONS: usize = 1000;
/// So does one that has missed more changes of clusters and buckets than this.
const MAX_CHANGED_ROUTES: usize = 20_000;

/// An earlier snapshot, and what the next one changed. It holds ids, and no routes.
struct EarlierVersion {
    version: u64,
    digest: u64,
    changed: ChangedRoutes,
}

#[derive(Default)]
pub struct SnapshotHistory {
    newest: DigestedSnapshot,
    /// Oldest first, up to the one before the newest.
    earlier: VecDeque<EarlierVersion>,
    changed_routes: usize,
    nodes_changed_at: u64,
}

impl SnapshotHistory {
    pub fn newest(&self) -> &Arc<Snapshot> {
        self.newest.snapshot()
    }

    /// The newest version whose change was not known to be one of buckets alone.
    pub fn nodes_changed_at(&self) -> u64 {
        self.nodes_changed_at
    }

    /// `snapshot` must have a higher version than the newest.
    pub fn push(&mut self, snapshot: Arc<Snapshot>) {
        let (next, changed) = self.newest.compared_with(snapshot);
        let last: DigestedSnapshot = mem::replace(&mut self.newest, next);
        let (version, digest) = (last.snapshot().version, last.digest());
        // Not all of a node is in the snapshot, so a version that was skipped may have changed one.
        let is_next: bool = self.newest().version.checked_sub(1) == Some(version);
        if !is_next || !changed.clusters.is_empty() || changed.buckets.is_empty() {
            self.nodes_changed_at = self.newest().version;
        }
        if last.snapshot().installation != self.newest().installation {
            (self.earlier, self.changed_routes) = Default::default();
            return;
        }
        self.changed_routes += changed.count();
        self.earlier.push_back(EarlierVersion { version, digest, changed });
        while (self.earlier.len() > MAX_VERSIONS || self.changed_routes > MAX_CHANGED_ROUTES)
            && let Some(oldest) = self.earlier.pop_front()
        {
            self.changed_routes -= oldest.changed.count();
        }
    }

    /// Where the gateway's snapshot stands in `earlier`, or past its end if that is the newest.
    fn index_of(&self, position: &Position) -> Option<usize> {
        let index: usize = self.earlier.partition_point(|it| it.version < position.received);
        let newest: (u64, u64) = (self.newest().version, self.newest.digest());
        let known = self.earlier.get(index).map_or(newest, |it| (it.version, it.digest));
        let is_same: bool = position.installation == self.newest().installation
            && known == (position.received, position.digest?);
        is_same.then_some(index)
    }

    /// Whether the gateway has exactly one of these snapshots, so that a delta can follow it.
    pub fn can_patch(&self, position: &Position) -> bool {
        self.index_of(position).is_some()
    }

    /// From the gateway's snapshot to the newest. None if it has that, or needs a whole one.
    pub fn delta_for(&self, position: &Position) -> Option<SnapshotDelta> {
        let first: usize = self.index_of(position).filter(|index| *index < self.earlier.len())?;
        let mut changed = ChangedRoutes::default();
        for earlier in self.earlier.range(first..) {
            changed.clusters.extend(&earlier.changed.clusters);
            changed.buckets.extend(&earlier.changed.buckets);
        }
        changed.clusters.sort_unstable();
        changed.clusters.dedup();
        changed.buckets.sort_unstable();
        changed.buckets.dedup();
        Some(self.newest.delta_from(position.received, &changed))
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::{names::BucketId, routing::BucketRoute};

    use super::*;

    /// Publishes the next version, in which `buckets` are flushed or new.
    fn flush(history: &mut SnapshotHistory, buckets: impl IntoIterator<Item = usize>) {
        let mut next = Snapshot::clone(history.newest());
        (next.installation, next.version) = ("one".into(), next.version + 1);
        for id in buckets {
            let (id, namespace) = (BucketId(id as i64), next.version);
            next.buckets.insert(BucketRoute { id, namespace, ..BucketRoute::default() });
        }
        history.push(Arc::new(next));
    }

    fn position(history: &SnapshotHistory) -> Position {
        let (received, digest) = (history.newest().version, Some(history.newest.digest()));
        Position { installation: "one".into(), received, digest, ..Position::default() }
    }

    #[test]
    fn only_a_gateway_with_exactly_an_earlier_snapshot_gets_a_delta() {
        let mut history = SnapshotHistory::default();
        flush(&mut history, 0..10);
        let first = position(&history);
        assert!(history.can_patch(&first) && history.delta_for(&first).is_none());
        flush(&mut history, [3]);
        flush(&mut history, [3, 4]);
        let delta = history.delta_for(&first).unwrap();
        let sent: Vec<_> = delta.buckets.iter().map(|it| (it.id.0, it.namespace)).collect();
        assert_eq!((delta.from, delta.version, sent), (1, 3, vec![(3, 3), (4, 3)]));
        for other in [
            Position { digest: None, ..first.clone() },
            Position { digest: first.digest.map(|it| it ^ 1), ..first.clone() },
            Position { installation: "restored".into(), ..first.clone() },
            Position { received: 2, ..first.clone() },
            Position { received: 9, ..position(&history) },
        ] {
            assert!(!history.can_patch(&other) && history.delta_for(&other).is_none(), "{other:?}");
        }
    }

    #[test]
    fn the_history_is_bounded_in_versions_and_in_changed_routes() {
        for (versions, each) in [(MAX_VERSIONS, 1), (2, MAX_CHANGED_ROUTES / 2)] {
            let mut history = SnapshotHistory::default();
            flush(&mut history, [0]);
            let first = position(&history);
            (0..versions).for_each(|_| flush(&mut history, 0..each));
            assert!(history.delta_for(&first).is_some());
            flush(&mut history, [0]);
            assert!(history.delta_for(&first).is_none());
        }
    }

    #[test]
    fn only_a_lone_change_of_buckets_leaves_the_nodes_version_alone() {
        let mut history = SnapshotHistory::default();
        flush(&mut history, []);
        flush(&mut history, [1]);
        assert_eq!(history.nodes_changed_at(), 1);
        flush(&mut history, []);
        assert_eq!(history.nodes_changed_at(), 3);
        history.push(Arc::new(Snapshot { version: 5, ..Snapshot::default() }));
        assert_eq!(history.nodes_changed_at(), 5);
    }
}
