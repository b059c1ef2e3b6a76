//! A snapshot with its digest, and the ways from one to the next.

use std::sync::Arc;

use memdeck_model::{
    names::{BucketId, ClusterId},
    route_list::{Identified, RouteList},
    routing::{Snapshot, SnapshotDelta},
};
use serde::Serialize;
use twox_hash::XxHash64;

/// The default is the empty snapshot.
#[derive(Clone, Default)]
pub struct DigestedSnapshot {
    snapshot: Arc<Snapshot>,
    /// The sum of the hashes of its clusters and buckets, so a change needs only those that it touches.
    digest: u64,
}

/// The clusters and buckets that were added, changed or removed.
#[derive(Default)]
pub(crate) struct ChangedRoutes {
    pub clusters: Vec<ClusterId>,
    pub buckets: Vec<BucketId>,
}

impl ChangedRoutes {
    pub fn count(&self) -> usize {
        self.clusters.len() + self.buckets.len()
    }
}

/// Of its JSON, which is the same for every version that knows all its fields.
fn hash(route: Option<&impl Serialize>) -> u64 {
    let json = route.and_then(|route| serde_json::to_vec(route).ok());
    json.map_or(0, |json| XxHash64::oneshot(0, &json))
}

/// Takes `digest` from `before` to `after`, and gives the ids that differ.
fn compare<T: Identified + Serialize>(
    before: &RouteList<T>,
    after: &RouteList<T>,
    digest: &mut u64,
) -> Vec<T::Id> {
    let changes = after.changes_since(before);
    for (old, new) in &changes {
        *digest = digest.wrapping_sub(hash(*old)).wrapping_add(hash(*new));
    }
    changes.into_iter().filter_map(|(old, new)| old.or(new)).map(T::id).collect()
}

/// The routes of those `ids` that `list` has, and the other ids.
fn look_up<T: Identified>(list: &RouteList<T>, ids: &[T::Id]) -> (Vec<Arc<T>>, Vec<T::Id>) {
    let found = ids.iter().filter_map(|id| list.get_shared(*id)).cloned().collect();
    (found, ids.iter().copied().filter(|id| list.get(*id).is_none()).collect())
}

fn patch<T: Identified>(list: &RouteList<T>, routes: &[Arc<T>], removed: &[T::Id]) -> RouteList<T> {
    let mut list: RouteList<T> = list.clone();
    removed.iter().for_each(|id| list.remove(*id));
    routes.iter().for_each(|route| list.insert_shared(Arc::clone(route)));
    list
}

impl DigestedSnapshot {
    pub fn new(snapshot: Arc<Snapshot>) -> Self {
        Self::default().succeeded_by(snapshot)
    }

    pub fn snapshot(&self) -> &Arc<Snapshot> {
        &self.snapshot
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// As [`Self::new`], but it hashes only what differs from `self`.
    pub fn succeeded_by(&self, snapshot: Arc<Snapshot>) -> Self {
        self.compared_with(snapshot).0
    }

    /// Likewise, with the delta that leads there.
    pub fn delta_to(&self, snapshot: Arc<Snapshot>) -> (Self, SnapshotDelta) {
        let (next, changed) = self.compared_with(snapshot);
        let delta: SnapshotDelta = next.delta_from(self.snapshot.version, &changed);
        (next, delta)
    }

    /// None if `delta` is for another snapshot, or does not give the one that its digest names.
    pub fn patched(&self, delta: &SnapshotDelta) -> Option<Self> {
        let Snapshot { installation, version, clusters, buckets } = &*self.snapshot;
        if delta.installation != *installation
            || delta.from != *version
            || delta.version <= *version
        {
            return None;
        }
        let next: Self = self.succeeded_by(Arc::new(Snapshot {
            installation: installation.clone(),
            version: delta.version,
            clusters: patch(clusters, &delta.clusters, &delta.removed_clusters),
            buckets: patch(buckets, &delta.buckets, &delta.removed_buckets),
        }));
        (next.digest == delta.digest).then_some(next)
    }

    pub(crate) fn compared_with(&self, snapshot: Arc<Snapshot>) -> (Self, ChangedRoutes) {
        let mut digest: u64 = self.digest;
        let clusters = compare(&self.snapshot.clusters, &snapshot.clusters, &mut digest);
        let buckets = compare(&self.snapshot.buckets, &snapshot.buckets, &mut digest);
        (Self { snapshot, digest }, ChangedRoutes { clusters, buckets })
    }

    /// `changed` must name all that has changed since the version `from`.
    pub(crate) fn delta_from(&self, from: u64, changed: &ChangedRoutes) -> SnapshotDelta {
        let (clusters, removed_clusters) = look_up(&self.snapshot.clusters, &changed.clusters);
        let (buckets, removed_buckets) = look_up(&self.snapshot.buckets, &changed.buckets);
        SnapshotDelta {
            installation: self.snapshot.installation.clone(),
            from,
            version: self.snapshot.version,
            digest: self.digest,
            clusters,
            buckets,
            removed_clusters,
            removed_buckets,
        }
    }
}
