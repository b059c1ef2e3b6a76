//! What an operator asks for a cluster. A request fails if the control server or Postgres is away.

use std::time::Duration;

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeFeatures,
};
use memdeck_planner::{
    cluster::{ClusterState, Commit},
    node::NodeRecord,
    operation::OperationOrder,
    placement::Placement,
};

use crate::{
    cluster::{SimulatedCluster, ZONES},
    control::ControlProcess,
    plan::Scenario,
    world::{Machine, address_of},
};

/// With fewer, the loss of one node would leave no second copy to refill.
const MIN_NODES: usize = 3;
const MAX_NODES: usize = 5;
const PROBE_WAIT: Duration = Duration::from_secs(2);

/// A node that is gone, or is giving up its slots, cannot be changed.
fn check_staying(cluster: &ClusterState, id: NodeId) -> Option<()> {
    cluster.topology.node(id).filter(|node| !node.leaving && node.placement.is_some()).map(drop)
}

impl SimulatedCluster {
    pub async fn request(
        &self,
        cluster: ClusterId,
        change: impl FnOnce(&mut ClusterState) -> Option<()> + 'static,
    ) {
        let commit = async move |control: &ControlProcess| {
            control
                .change(|stored| change(stored.edit_cluster(cluster)).map(|()| Commit::Apply))
                .await
        };
        self.control.call(Machine::Outside, commit).await;
    }

    /// None for a node that has left, or an old server.
    fn cluster_of(&self, id: NodeId) -> Option<ClusterId> {
        Some(self.control.database.stored.borrow().node(id)?.cluster_id)
    }

    /// Adds a new node to `order`, and asks for it.
    pub async fn join(&self, cluster: ClusterId, mut order: OperationOrder, skips_copying: bool) {
        let number: usize = self.nodes.borrow().len();
        let id: NodeId = self.start_host();
        let probe = async move |control: &ControlProcess| {
            Some(control.clock.within(PROBE_WAIT, control.probe(id)).await??.1)
        };
        let Some(incarnation) = self.control.call(Machine::Outside, probe).await else { return };
        let mut node = NodeRecord {
            name: id.to_string(),
            zone: Some(ZONES[number % ZONES.len()].to_owned()),
            incarnation: Some(incarnation),
            ..NodeRecord::new(id, cluster, address_of(id))
        };
        if self.scenario == Scenario::Restarts {
            let (meta_set, meta_delete_cas, memory_file) =
                (true, true, self.node(id).has_memory_file);
            node.facts.features =
                Some(NodeFeatures { meta_set, meta_delete_cas, memory_file, ..Default::default() });
            node.process = self.clock.chance(0.8).then(|| self.start_agent(id));
            node.host_name = node.process.map(|_| id.to_string());
        }
        order.summary += &format!("Add {id}");
        order.joining.push(id);
        order.placements.insert(id, node.asked_placement());
        let accept = move |cluster: &mut ClusterState| {
            order.leaving.iter().try_for_each(|id| check_staying(cluster, *id))?;
            cluster.topology.nodes.push(node);
            cluster.accept(order, skips_copying, false, None);
            Some(())
        };
        self.request(cluster, accept).await;
    }

    /// Adds, removes, replaces or reweighs a node. Some moves are throttled, to race with more writes.
    pub async fn rebalance(&self) {
        let stays = |node: &NodeRecord| node.placement.is_some() && !node.leaving;
        let Some(id) = self.pick_node(stays) else { return };
        let Some(cluster) = self.cluster_of(id) else { return };
        let (staying, zone) = {
            let stored = self.control.database.stored.borrow();
            let topology = &stored.cluster(cluster).topology;
            let zone: Option<String> = topology.node(id).and_then(|node| node.zone.clone());
            (topology.nodes.iter().filter(|node| stays(node)).count(), zone)
        };
        let keys_per_second: Option<i32> = self.clock.pick(&[None, Some(50), Some(200)]);
        let mut order = OperationOrder { keys_per_second, ..OperationOrder::default() };
        match self.clock.below(4) {
            0 if staying < MAX_NODES => return self.join(cluster, order, false).await,
            1 if staying > MIN_NODES => {
                (order.summary, order.leaving) = (format!("Remove {id}"), vec![id]);
            }
            2 => {
                order.summary = format!("Reweigh {id}");
                order
                    .placements
                    .insert(id, Placement { weight: self.clock.pick(&[1, 2, 4]), zone });
            }
            _ => {
                (order.summary, order.leaving) = (format!("Remove {id}; "), vec![id]);
                return self.join(cluster, order, false).await;
            }
        }
        let accept = move |cluster: &mut ClusterState| {
            check_staying(cluster, id)?;
            cluster.accept(order, false, false, None);
            Some(())
        };
        self.request(cluster, accept).await;
    }

    pub async fn cancel(&self) {
        let cancel = |cluster: &mut ClusterState| {
            let mut running = cluster.topology.running.iter();
            let operation = running.find(|it| it.refusal_to_cancel().is_none())?.clone();
            cluster.abandon(&operation, None);
            Some(())
        };
        let clusters: usize = self.control.database.stored.borrow().clusters.len();
        for cluster in 0..clusters as i64 {
            self.request(ClusterId(cluster), cancel).await;
        }
    }

    pub async fn fail_over(&self, id: NodeId) {
        let Some(cluster) = self.cluster_of(id) else { return };
        let fail_over = move |cluster: &mut ClusterState| {
            cluster.fail_over_by_hand(&cluster.topology.node(id)?.clone()).ok()
        };
        self.request(cluster, fail_over).await;
    }

    /// Brings back a node that was failed over by hand, or that would be held out for long.
    pub async fn rejoin(&self) {
        let is_out = |node: &NodeRecord| node.failed_over && (node.kept_out || node.outages > 1);
        if let Some(id) = self.pick_node(is_out)
            && let Some(cluster) = self.cluster_of(id)
        {
            let rejoin = move |cluster: &mut ClusterState| {
                cluster.rejoin_by_hand(&cluster.topology.node(id)?.clone()).ok().map(drop)
            };
            self.request(cluster, rejoin).await;
        }
    }
}
