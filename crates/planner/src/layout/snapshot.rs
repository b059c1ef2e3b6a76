//! Slot maps in the form that a snapshot has them.

use std::collections::BTreeMap;

use memdeck_model::{
    copies::Copies,
    names::{ClusterId, NodeId},
    routing::{BucketRoute, ClusterRoute, SlotMap, SlotRun, Snapshot},
};

use super::maps::{Holding, Layout, LayoutMap, LayoutRun, falls_short, primary_shares};

impl LayoutMap {
    /// What gateways are told of it.
    pub fn to_slot_map(&self) -> SlotMap {
        let run = |run: &LayoutRun| {
            let LayoutRun { first, last, replicas, backfilling, .. } = run.clone();
            SlotRun { first, last, replicas, backfilling }
        };
        SlotMap { copies: self.copies.code(), runs: self.runs.iter().map(run).collect() }
    }
}

impl Layout {
    /// For a snapshot's [`ClusterRoute::maps`].
    pub fn slot_maps(&self) -> Vec<SlotMap> {
        self.maps.iter().map(LayoutMap::to_slot_map).collect()
    }
}

/// [`Layout::lacks_copies`], of a snapshot.
pub fn lacks_copies(snapshot: &Snapshot, cluster: ClusterId, members: usize) -> bool {
    let maps = snapshot.clusters.get(cluster).into_iter().flat_map(|route| &route.maps);
    let used = || snapshot.buckets.iter().flat_map(BucketRoute::maps);
    let mut in_use = maps.filter(|map| used().any(|it| it == (cluster, map.copies)));
    in_use.any(|map| {
        Copies::try_from(i32::from(map.copies))
            .is_ok_and(|copies| falls_short(holdings(map), copies, members))
    })
}

/// [`Layout::shares`], of a snapshot.
pub fn shares(cluster: &ClusterRoute) -> BTreeMap<NodeId, f64> {
    primary_shares(cluster.maps.iter().take(1).flat_map(holdings))
}

fn holdings(map: &SlotMap) -> impl Iterator<Item = Holding<'_>> {
    map.runs.iter().map(|run| (run.first..=run.last, run.replicas.as_slice()))
}
