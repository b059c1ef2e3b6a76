//! Stands in for Postgres: the state that outlives a control server, changed one transaction at a time.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    mem,
    rc::Rc,
    time::Instant,
};

use memdeck_distribution::GatewayContact;
use memdeck_model::{
    copies::Copies,
    names::{BucketId, OperationId},
    operations::{OperationKind, OperationPhase, OperationState},
    routing::{BucketRoute, ClusterRoute, NodeRoute, SecretHash, Snapshot},
};
use memdeck_planner::{
    cluster::{ClusterChanges, ClusterState, Commit, JournalEntry},
    layout::{Layout, LayoutMap},
    node::NodeRecord,
    topology::Topology,
};
use sha2::{Digest, Sha256};

use crate::{
    workload::{BucketPlan, SECRET},
    world::{ChangeSignal, Scheduler},
};

pub struct StoredCluster {
    pub cluster: ClusterState,
    pub buckets: Vec<BucketRoute>,
    pub version: u64,
    /// Each with whether it was in contact.
    pub gateways: Vec<(GatewayContact, bool)>,
    pub refill_failed_at: Option<Instant>,
}

impl StoredCluster {
    pub fn snapshot(&self) -> Snapshot {
        let route = |node: &NodeRecord| NodeRoute {
            id: node.id,
            endpoint: node.address.clone().into(),
            zone: node.zone.clone(),
            incarnation: node.incarnation.clone(),
        };
        let cluster = ClusterRoute {
            nodes: self.cluster.topology.nodes.iter().map(route).collect(),
            maps: self.cluster.layout.slot_maps(),
            ..ClusterRoute::default()
        };
        Snapshot {
            installation: "simulation".to_owned(),
            version: self.version,
            clusters: vec![cluster],
            buckets: self.buckets.clone(),
        }
    }

    /// Whether a move has put its new replicas first, and has yet to drop the old ones.
    pub fn is_switching(&self) -> bool {
        let first = self.cluster.topology.running.first();
        first.is_some_and(|operation| operation.phase == Some(OperationPhase::Switching))
    }
}

pub struct SimulatedDatabase {
    clock: Rc<Scheduler>,
    pub stored: RefCell<StoredCluster>,
    /// How many faults keep it from answering.
    pub outages: Cell<u32>,
    pub commits: ChangeSignal,
    /// How often each kind of thing has happened.
    pub counts: RefCell<BTreeMap<String, u64>>,
}

impl SimulatedDatabase {
    /// With `buckets`, and no nodes yet.
    pub fn new(clock: &Rc<Scheduler>, buckets: &[BucketPlan]) -> Self {
        let sha256: String = Sha256::digest(SECRET).iter().map(|it| format!("{it:02x}")).collect();
        let route = |(plan, id): (&BucketPlan, i64)| BucketRoute {
            id: BucketId(id),
            name: plan.name.to_owned(),
            copies: plan.copies,
            quota_mb: 1,
            namespace: id.cast_unsigned(),
            secrets: vec![SecretHash { sha256: sha256.clone(), expires_at: None }],
            ..BucketRoute::default()
        };
        let map = |plan: &BucketPlan| {
            let copies = Copies::try_from(i32::from(plan.copies)).expect("a number of copies");
            (plan.copies, LayoutMap { quota_mb: 1, ..LayoutMap::unassigned(copies) })
        };
        let maps: BTreeMap<u8, LayoutMap> = buckets.iter().map(map).collect();
        let cluster = ClusterState {
            topology: Topology { has_buckets: true, has_copies: true, ..Topology::default() },
            layout: Layout::new(maps.into_values().collect(), 0),
            now: clock.wall().into(),
            next_operation_id: OperationId(1),
            changes: ClusterChanges::default(),
        };
        let buckets: Vec<BucketRoute> = buckets.iter().zip(1..).map(route).collect();
        let (gateways, refill_failed_at, outages, commits, counts) = Default::default();
        let stored = StoredCluster { cluster, buckets, version: 1, gateways, refill_failed_at };
        Self { clock: Rc::clone(clock), stored: stored.into(), outages, commits, counts }
    }

    pub fn count(&self, what: &str, more: u64) {
        *self.counts.borrow_mut().entry(what.to_owned()).or_default() += more;
    }

    /// Takes as long as a query. None if Postgres is away.
    pub async fn round_trip(&self) -> Option<()> {
        self.clock.sleep(self.clock.micros(100..3000)).await;
        (self.outages.get() == 0).then_some(())
    }

    /// One transaction. `change` gives None if it has changed nothing.
    pub fn commit(
        &self,
        change: impl FnOnce(&mut StoredCluster) -> Option<Commit>,
    ) -> Option<Commit> {
        let stored: &mut StoredCluster = &mut self.stored.borrow_mut();
        stored.cluster.now = self.clock.wall().into();
        let commit: Commit = change(stored)?;
        let ClusterChanges { ended, journal, .. } = mem::take(&mut stored.cluster.changes);
        for entry in journal {
            if let JournalEntry::Event(event) = entry {
                self.clock.log(format_args!("{}", event.message));
                self.count(event.kind, 1);
            }
        }
        for operation in ended {
            self.count(&format!("{} {}", operation.kind, operation.state), 1);
            if (operation.kind, operation.state) == (OperationKind::Refill, OperationState::Failed)
            {
                stored.refill_failed_at = Some(self.clock.now());
            }
        }
        stored.version += u64::from(commit != Commit::Quiet);
        self.commits.notify();
        Some(commit)
    }
}
