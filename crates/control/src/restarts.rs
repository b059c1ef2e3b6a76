//! Restarting managed nodes, one or all, and the maintenance of any node.

use std::sync::Arc;

use chrono::Utc;
use memdeck_distribution::AgentContact;
use memdeck_model::{
    format,
    names::{ClusterId, HostId, NodeId, OperationId},
    nodes::NodeOperation,
    operations::AcceptedOperation,
    people::Permission,
    problem::{Problem, in_range},
    restarts::{
        CHECK_SECONDS, DEFAULT_CHECK_SECONDS, DEFAULT_HIT_RATIO_POINTS, HIT_RATIO_POINTS,
        RestartPlan, RestartRequest,
    },
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::{
    cluster::ClusterState,
    health::HealthAction,
    restart::{RestartConditions, plan_restart},
    restart_order::RestartOrder,
};
use memdeck_reconciler::{
    Publisher, catalogs::live_facts, edit::try_edit, restart_driver::probe_now,
};
use memdeck_store::{
    ConfigTransaction, Db, Result, Store, clusters, nodes, operations, restarts, topology,
};

use crate::access::actor::Actor;

#[derive(Clone)]
pub struct RestartService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
}

/// The seconds of each check, and the points by which the hit ratio may fall.
fn parse_check(request: &RestartRequest) -> Result<(u32, u32)> {
    let seconds: i64 = request.check_seconds.unwrap_or(DEFAULT_CHECK_SECONDS.into());
    let points: i64 = request.max_hit_ratio_fall.unwrap_or(DEFAULT_HIT_RATIO_POINTS.into());
    Ok((
        in_range("check_seconds", seconds, CHECK_SECONDS)?,
        in_range("max_hit_ratio_fall", points, HIT_RATIO_POINTS)?,
    ))
}

/// "Restart 4 nodes, with threads from 4 to 8", within a length that suits a table's row.
fn summarize(plan: &RestartPlan) -> String {
    let nodes: Vec<_> = plan.steps.iter().flat_map(|step| &step.nodes).collect();
    let whom: String = match nodes[..] {
        [one] => one.name.clone(),
        _ => format::plural(nodes.len(), "node"),
    };
    let mut changes: Vec<&String> = nodes.iter().flat_map(|node| &node.changes).collect();
    changes.sort_unstable();
    changes.dedup();
    match changes[..] {
        [] => format!("Restart {whom}"),
        [change] => format!("Restart {whom}, changing {change}"),
        _ => format!("Restart {whom} with new settings"),
    }
}

impl RestartService {
    pub async fn preview_node(
        &self,
        actor: &Actor,
        id: NodeId,
        request: RestartRequest,
    ) -> Result<RestartPlan> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        let cluster: ClusterId = nodes::find(&mut db, id).await?.cluster_id;
        self.plan(&mut db, cluster, Some(id), &request).await
    }

    pub async fn preview_cluster(
        &self,
        actor: &Actor,
        cluster: &str,
        request: RestartRequest,
    ) -> Result<RestartPlan> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        let cluster: ClusterId = clusters::id_of(&mut db, cluster).await?;
        self.plan(&mut db, cluster, None, &request).await
    }

    /// Restarts one managed node: warm, or else drained.
    pub async fn restart_node(
        &self,
        actor: &Actor,
        id: NodeId,
        request: RestartRequest,
    ) -> Result<NodeOperation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let cluster: ClusterId = nodes::find(change.db(), id).await?.cluster_id;
        let operation_id = self.accept(&mut change, cluster, Some(id), &request).await?;
        change.commit().await.map(|()| NodeOperation { id, operation_id })
    }

    /// Restarts all managed nodes of a cluster, one node or zone at a time.
    pub async fn restart_cluster(
        &self,
        actor: &Actor,
        cluster: &str,
        request: RestartRequest,
    ) -> Result<AcceptedOperation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let cluster: ClusterId = clusters::id_of(change.db(), cluster).await?;
        let operation_id = self.accept(&mut change, cluster, None, &request).await?;
        change.commit().await.map(|()| AcceptedOperation { operation_id })
    }

    async fn plan(
        &self,
        db: &mut Db,
        cluster: ClusterId,
        only: Option<NodeId>,
        request: &RestartRequest,
    ) -> Result<RestartPlan> {
        parse_check(request)?;
        let (hub, topology) = (&self.publisher.hub, topology::read(db, cluster).await?);
        let agents: Vec<(HostId, AgentContact)> = hub.agents.all_online();
        let conditions = RestartConditions {
            reports: agents.iter().map(|(host, agent)| (*host, &*agent.report)).collect(),
            facts: topology.nodes.iter().map(|it| (it.id, live_facts(&self.board, it))).collect(),
            outdated_gateways: hub.outdated(),
        };
        plan_restart(&topology, only, request, &conditions)
    }

    pub(crate) async fn accept(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        only: Option<NodeId>,
        request: &RestartRequest,
    ) -> Result<OperationId> {
        let plan: RestartPlan = self.plan(change.db(), cluster, only, request).await?;
        if plan.needs_confirmation && !request.confirm {
            let message = format!("{} Confirm the restart to go on.", plan.warnings.join(" "));
            return Err(Problem::conflict("confirm", message));
        }
        let ((seconds, points), summary) = (parse_check(request)?, summarize(&plan));
        let order = RestartOrder::new(plan.steps, seconds, points, Utc::now());
        let Some(id) = restarts::enqueue(change.db(), cluster, &summary, &order).await? else {
            let message = "This cluster has a restart running. Wait for it to end, or cancel it.";
            return Err(Problem::conflict("state", message));
        };
        let operation = operations::find(change.db(), id).await?;
        let message = format!("Started “{summary}”.");
        change.log(operations::event("operation.started", &operation, message)).await?;
        Ok(id)
    }

    /// Moves a node's keys to the others. It stays listed, with no slots and no alerts.
    pub async fn enter_maintenance(&self, actor: &Actor, id: NodeId) -> Result<NodeOperation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let node = nodes::find(change.db(), id).await?;
        let message = format!("Put the node {} in maintenance.", node.name);
        change.log(nodes::event("node.maintenance_began", &node, message)).await?;
        let enter = move |state: &mut ClusterState| state.enter_maintenance(&[id], &node.name);
        let (started, stored_id) = try_edit(&mut change, node.cluster_id, None, enter).await?;
        self.publisher.apply(change).await?;
        Ok(NodeOperation { id, operation_id: stored_id(started) })
    }

    /// Moves its share back. It asks the node now, as a script may have only just started it.
    pub async fn leave_maintenance(&self, actor: &Actor, id: NodeId) -> Result<NodeOperation> {
        let node =
            nodes::find(&mut *actor.read(&self.store, Permission::Manage).await?, id).await?;
        let silent = |error| {
            Problem::conflict("state", format!("{} cannot leave maintenance. {error}", node.name))
        };
        let answer = match node.is_in_maintenance() {
            true => Some(probe_now(&self.store, &self.board, &node).await.map_err(silent)?),
            false => None,
        };
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let message = format!("Ended the maintenance of the node {}.", node.name);
        change.log(nodes::event("node.maintenance_ended", &node, message)).await?;
        let leave = move |state: &mut ClusterState| {
            if let Some(answer) = answer.map(Box::new) {
                let (may_join, auto_failover) = (false, false);
                state.apply_health(id, HealthAction::Answered { answer, may_join, auto_failover });
            }
            state.leave_maintenance(&[id], &node.name)
        };
        let (started, stored_id) = try_edit(&mut change, node.cluster_id, None, leave).await?;
        self.publisher.apply(change).await?;
        Ok(NodeOperation { id, operation_id: stored_id(started) })
    }
}
