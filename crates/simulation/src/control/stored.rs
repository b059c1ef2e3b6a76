//! What Postgres holds, and what the store's queries make of it.

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, Instant, SystemTime},
};

use memdeck_distribution::GatewayContact;
use memdeck_model::{
    copies::Copies,
    limits::BucketMode,
    names::{BucketId, ClusterId, NodeId, OperationId},
    operations::{BucketAction, OperationKind, OperationPhase},
    routing::{BucketRoute, ClusterRoute, NodeRoute, OldServersRoute, Snapshot},
};
use memdeck_planner::{
    bucket::BucketState,
    cluster::{ClusterChanges, ClusterEvent, ClusterState},
    layout::{Layout, LayoutMap},
    node::NodeRecord,
    operation::{BucketOrder, OperationOrder, OperationRecord},
    restart_order::RestartOrder,
    topology::Topology,
};

/// Each cluster numbers its operations from a multiple of this, and all others come first.
const OPERATION_IDS: i64 = 1000;

#[derive(Default)]
pub struct StoredCluster {
    /// By id.
    pub clusters: Vec<ClusterState>,
    pub buckets: Vec<BucketRoute>,
    /// Those that are running, oldest first.
    pub bucket_operations: Vec<OperationRecord>,
    /// The restart that is running, and the last that has ended.
    pub restart: Option<OperationRecord>,
    pub last_restart: Option<OperationRecord>,
    /// For a node's run, the restart that ordered it and the number of its step.
    pub ordered_by: BTreeMap<(NodeId, u32), (OperationId, usize)>,
    /// It outlasts the link, for the deleting of the old keys.
    pub adoption: Option<OldServersRoute>,
    /// The version that gave a copy's keys to its new bucket, and when that was.
    pub handed_over: Option<(u64, Duration)>,
    pub version: u64,
    /// Each with whether it was in contact.
    pub gateways: Vec<(GatewayContact, bool)>,
    pub refill_failed_at: BTreeMap<ClusterId, Instant>,
    /// The time of the transaction, and how long into the run that is.
    pub(super) now: Option<(SystemTime, Duration)>,
    /// The operations on buckets that this transaction has ended.
    pub(super) ended: Vec<(OperationRecord, ClusterEvent)>,
    last_operation_id: i64,
}

pub fn copies_of(code: u8) -> Copies {
    Copies::try_from(i32::from(code)).expect("a number of copies")
}

impl StoredCluster {
    /// With no nodes yet.
    pub fn new(clusters: i64, buckets: Vec<BucketRoute>) -> Self {
        let cluster = |id: i64| ClusterState {
            topology: Topology { cluster: ClusterId(id), ..Topology::default() },
            layout: Layout::new(Vec::new(), 0),
            now: Default::default(),
            next_operation_id: OperationId((id + 1) * OPERATION_IDS),
            changes: ClusterChanges::default(),
        };
        let clusters: Vec<ClusterState> = (0..clusters).map(cluster).collect();
        let mut stored = Self { clusters, buckets, version: 1, ..Self::default() };
        stored.reload();
        stored
    }

    pub fn cluster(&self, id: ClusterId) -> &ClusterState {
        &self.clusters[id.0 as usize]
    }

    pub fn edit_cluster(&mut self, id: ClusterId) -> &mut ClusterState {
        self.reload();
        &mut self.clusters[id.0 as usize]
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodeRecord> {
        self.clusters.iter().flat_map(|cluster| &cluster.topology.nodes)
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeRecord> {
        self.nodes().find(|node| node.id == id)
    }

    pub fn bucket(&self, id: BucketId) -> Option<&BucketRoute> {
        self.buckets.iter().find(|route| route.id == id)
    }

    pub fn edit_bucket(&mut self, id: BucketId) -> Option<&mut BucketRoute> {
        self.buckets.iter_mut().find(|route| route.id == id)
    }

    pub fn operations_on(&self, bucket: BucketId) -> impl Iterator<Item = &OperationRecord> {
        let is_on =
            move |it: &&OperationRecord| it.order.bucket.is_some_and(|it| it.bucket == bucket);
        self.bucket_operations.iter().filter(is_on)
    }

    /// Of clusters and of buckets.
    pub fn edit_operations(&mut self) -> impl Iterator<Item = &mut OperationRecord> {
        let of_clusters = self.clusters.iter_mut().flat_map(|it| &mut it.topology.running);
        of_clusters.chain(&mut self.bucket_operations)
    }

    /// How many operations of either kind are in `phase`.
    pub fn in_phase(&self, phase: OperationPhase) -> usize {
        let of_clusters = self.clusters.iter().flat_map(|it| &it.topology.running);
        of_clusters.chain(&self.bucket_operations).filter(|it| it.phase == Some(phase)).count()
    }

    /// The slot map of each bucket, and the other one of each that is to move.
    fn placements(&self) -> Vec<(ClusterId, u8)> {
        let other = |operation: &OperationRecord| {
            let order = operation.order.bucket.filter(|it| it.action == BucketAction::Move)?;
            let has_switched: bool = operation.phase == Some(OperationPhase::Switching);
            let former = self.bucket(order.bucket)?.mirror.filter(|_| has_switched);
            Some(former.map_or((order.cluster, order.copies), |it| (it.cluster, it.copies)))
        };
        let own = self.buckets.iter().map(|route| (route.cluster, route.copies));
        own.chain(self.bucket_operations.iter().filter_map(other)).collect()
    }

    /// Gives each cluster the maps that its buckets call for, and the installation's last epoch.
    pub(super) fn reload(&mut self) {
        let placements: Vec<(ClusterId, u8)> = self.placements();
        let epochs = self.clusters.iter().map(|cluster| cluster.layout.last_epoch());
        let last_epoch: u32 = epochs.max().unwrap_or_default();
        for ClusterState { topology, layout, now, .. } in &mut self.clusters {
            let mut quotas: BTreeMap<u8, u64> = [(1, 0)].into();
            for (_, copies) in placements.iter().filter(|it| it.0 == topology.cluster) {
                *quotas.entry(*copies).or_default() += 1;
            }
            topology.has_buckets = quotas.values().any(|quota| *quota > 0);
            topology.has_copies = quotas.len() > 1;
            let mut former: Vec<LayoutMap> = mem::take(&mut layout.maps);
            let map = |(copies, quota_mb): (u8, u64)| {
                let found = former.extract_if(.., |map| map.copies.code() == copies).next();
                let map = found.unwrap_or_else(|| LayoutMap::unassigned(copies_of(copies)));
                LayoutMap { quota_mb, ..map }
            };
            *layout = Layout::new(quotas.into_iter().map(map).collect(), last_epoch);
            *now = self.now.map_or(*now, |(wall, _)| wall.into());
        }
    }

    /// Lays out a slot map that has just got its first bucket.
    pub fn provide_copies(&mut self, cluster: ClusterId, copies: u8) {
        if self.placements().iter().filter(|it| **it == (cluster, copies)).count() <= 1 {
            self.edit_cluster(cluster).start_map(copies_of(copies));
        }
    }

    fn new_operation(&mut self, cluster: ClusterId, order: OperationOrder) -> OperationRecord {
        self.last_operation_id += 1;
        let id = OperationId(self.last_operation_id);
        OperationRecord::queued(id, cluster, OperationKind::Rebalance, order)
    }

    pub fn enqueue(&mut self, order: BucketOrder, keys_per_second: Option<i32>) {
        let BucketOrder { action, bucket, cluster, copies, .. } = order;
        let summary: String = format!("{action} of bucket {bucket}, {copies} in cluster {cluster}");
        let bucket: Option<BucketOrder> = Some(order);
        let order =
            OperationOrder { summary, keys_per_second, bucket, ..OperationOrder::default() };
        let operation: OperationRecord = self.new_operation(cluster, order);
        self.bucket_operations.push(operation);
    }

    pub fn enqueue_restart(&mut self, cluster: ClusterId, summary: String, order: RestartOrder) {
        let order = OperationOrder { summary, restart: Some(order.into()), ..Default::default() };
        self.restart = Some(self.new_operation(cluster, order));
    }

    /// Has the planner change one operation and its bucket. None if that has ended.
    pub fn edit_bucket_operation<T>(
        &mut self,
        id: OperationId,
        work: impl FnOnce(&mut BucketState<'_>) -> Option<T>,
    ) -> Option<T> {
        let index: usize = self.bucket_operations.iter().position(|it| it.id == id)?;
        let (snapshot, (wall, elapsed)) = (self.snapshot(), self.now?);
        let operation: OperationRecord = self.bucket_operations[index].clone();
        let mut state = BucketState::new(&snapshot, operation, wall.into());
        let outcome: T = work(&mut state)?;
        let BucketState { operation, route, filled, event, .. } = state;
        if filled.is_some() {
            self.handed_over = Some((self.version + 1, elapsed));
        }
        for route in route.into_iter().chain(filled) {
            let row: &mut BucketRoute = self.edit_bucket(route.id)?;
            *row = BucketRoute { mode: row.mode, ..route };
        }
        match event {
            None => self.bucket_operations[index] = operation,
            Some(event) => {
                self.bucket_operations.remove(index);
                self.ended.push((operation, event));
            }
        }
        Some(outcome)
    }

    /// Cancels those of the bucket's operations that can be.
    pub fn cancel_operations_on(&mut self, bucket: BucketId, goes: impl Fn(BucketAction) -> bool) {
        let running = self.operations_on(bucket).filter(|it| it.refusal_to_cancel().is_none());
        let chosen = running.filter(|it| it.order.bucket.is_some_and(|order| goes(order.action)));
        for id in chosen.map(|it| it.id).collect::<Vec<OperationId>>() {
            self.edit_bucket_operation(id, |state| {
                state.abandon(None);
                Some(())
            });
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let node = |node: &NodeRecord| NodeRoute {
            restarting: node.restarting_until.is_some(),
            id: node.id,
            endpoint: node.address.clone().into(),
            zone: node.zone.clone(),
            incarnation: node.incarnation.clone(),
        };
        let cluster = |cluster: &ClusterState| ClusterRoute {
            id: cluster.topology.cluster,
            nodes: cluster.topology.nodes.iter().map(node).collect(),
            maps: cluster.layout.slot_maps(),
            ..ClusterRoute::default()
        };
        let mut buckets: Vec<BucketRoute> = self.buckets.clone();
        let copying = self.bucket_operations.iter();
        let copying = copying.filter(|it| it.phase != Some(OperationPhase::Finishing));
        for (id, _) in copying.filter_map(|it| it.order.bucket?.new_bucket) {
            let unfilled = buckets.iter_mut().filter(|route| route.id == id);
            unfilled.for_each(|route| route.mode = BucketMode::Suspended);
        }
        Snapshot {
            installation: "simulation".to_owned(),
            version: self.version,
            clusters: self.clusters.iter().map(cluster).collect(),
            buckets: buckets.into(),
        }
    }
}
