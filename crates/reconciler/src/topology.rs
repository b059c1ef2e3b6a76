//! Which nodes a cluster's slots belong on, now and after each operation, and the changes of that
//! which need no copying. All of it happens within a change of configuration.

use memdeck_model::{
    events::Severity,
    names::{ClusterId, NodeId, OperationId},
    operations::{OperationKind, OperationPhase, OperationState},
};
use memdeck_planner::{layout::Layout, placement::Members};
use memdeck_store::{
    ConfigTransaction, PgConnection, Result, internal,
    nodes::{self, NodeRow},
    operations::{self, OperationRow},
    slot_maps, sql,
};
use sqlx::types::Json;

use crate::node_changes::{self, ask_placement};

pub struct Topology {
    pub nodes: Vec<NodeRow>,
    /// The first is being carried out, and the others wait.
    pub running: Vec<OperationRow>,
    pub has_buckets: bool,
    /// Whether any bucket keeps more than one copy.
    pub has_copies: bool,
}

impl Topology {
    pub async fn read(db: &mut PgConnection, cluster: ClusterId) -> Result<Self> {
        // Null without buckets.
        let has_copies: Option<bool> =
            sql!("select bool_or(copies <> 1) from buckets where cluster_id = $1", cluster.0)
                .value(&mut *db)
                .await?;
        Ok(Self {
            has_buckets: has_copies.is_some(),
            has_copies: has_copies == Some(true),
            nodes: nodes::of_cluster(db, cluster).await?,
            running: operations::running(db, cluster).await?,
        })
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeRow> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The nodes that the slots are spread over.
    pub fn members(&self) -> Members {
        let members = self.nodes.iter().filter(|node| node.is_member());
        members.filter_map(|node| Some((node.id, node.placement.clone()?.0))).collect()
    }

    /// The members once `operations` are done.
    pub fn members_after(&self, operations: &[OperationRow]) -> Members {
        let mut members = self.members();
        for operation in operations {
            for node in &self.nodes {
                if operation.takes_out(node.id) {
                    members.remove(&node.id);
                } else if operation.brings_in(node.id) || members.contains_key(&node.id) {
                    let placement = (operation.placements.get(&node.id))
                        .or(members.get(&node.id))
                        .or(node.placement.as_deref());
                    if let Some(placement) = placement.cloned() {
                        members.insert(node.id, placement);
                    }
                }
            }
        }
        members
    }

    /// Whether there can be anything to copy, and anywhere to copy it from.
    pub fn holds_data(&self) -> bool {
        self.has_buckets && self.nodes.iter().any(NodeRow::serves)
    }

    pub fn bringing_in(&self, node: NodeId) -> Option<&OperationRow> {
        self.running.iter().find(|operation| operation.brings_in(node))
    }
}

/// What an operation is to do.
#[derive(Default)]
pub(crate) struct Order {
    pub summary: String,
    pub joining: Vec<NodeId>,
    pub leaving: Vec<NodeId>,
    pub placements: Members,
    pub keys_per_second: Option<i32>,
}

fn numbers(nodes: &[NodeId]) -> Vec<i64> {
    nodes.iter().map(|node| node.0).collect()
}

pub(crate) async fn enqueue(
    db: &mut PgConnection,
    cluster: ClusterId,
    kind: OperationKind,
    order: &Order,
) -> Result<OperationId> {
    sql!(
        "insert into operations (cluster_id, kind, summary, joining, leaving, placements,
         keys_per_second)
         values ($1, $2, $3, $4, $5, $6, $7) returning id",
        cluster.0,
        kind.to_string(),
        &order.summary,
        numbers(&order.joining),
        numbers(&order.leaving),
        Json(&order.placements),
        order.keys_per_second
    )
    .value(db)
    .await
    .map(OperationId)
}

pub(crate) async fn close(
    db: &mut PgConnection,
    id: OperationId,
    state: OperationState,
    problem: Option<&str>,
) -> Result<()> {
    // One that is done keeps the warning that its copying left, if any.
    sql!(
        "update operations
         set state = $2, phase = null, attempt = attempt + 1, finished_at = now(),
             started_at = coalesce(started_at, now()),
             problem = case when $2 = 'done' then coalesce(checkpoint->>'warning', $3) else $3 end
         where id = $1",
        id.0,
        state.to_string(),
        problem
    )
    .execute(db)
    .await
}

/// Makes the slot maps follow `placements`, and members of the nodes that are `joining`.
pub(crate) async fn put_in_force(db: &mut PgConnection, order: &Order) -> Result<()> {
    sql!(
        "update nodes
         set placement = case when id <> all($3) then coalesce($1->(id::text), placement) end,
             failed_over = failed_over and id <> all($2),
             rejoins_at = case when id <> all($2) then rejoins_at end
         where $1 ? (id::text) or id = any($2) or id = any($3)",
        Json(&order.placements),
        numbers(&order.joining),
        numbers(&order.leaving)
    )
    .execute(db)
    .await
}

/// Spreads the slots over the members without copying, and then lets `also` change them. A move in
/// progress goes back to the queue, to be planned again.
pub(crate) async fn jump(
    db: &mut PgConnection,
    cluster: ClusterId,
    also: impl FnOnce(&mut Layout) + Send + 'static,
) -> Result<Layout> {
    sql!(
        "update operations
         set phase = 'queued', attempt = attempt + 1, flows = '[]', copied = null,
         checkpoint = null, problem = null
         where cluster_id = $1 and phase in ('preparing', 'copying', 'switching')",
        cluster.0
    )
    .execute(&mut *db)
    .await?;
    let members = Topology::read(db, cluster).await?.members();
    slot_maps::edit(db, cluster, move |layout| {
        layout.reassign(&members);
        also(layout);
    })
    .await
}

/// [`jump`], and a refill for whatever that leaves to copy.
pub(crate) async fn settle(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    jump(db, cluster, |_| ()).await?;
    order_refill(db, cluster).await
}

/// Queues a refill if copies are missing or unevenly spread, and no other operation will see to it.
pub(crate) async fn order_refill(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    let topology = Topology::read(db, cluster).await?;
    let (mut layout, members) = (slot_maps::read(db, cluster).await?, topology.members());
    let missing = layout.lacks_copies(members.len());
    // Any move evens copies out, but missing ones do not wait for a planned move that has yet to begin.
    let sees_to_it = |operation: &OperationRow| match operation.phase() {
        Some(OperationPhase::Queued) => !missing || operation.kind != OperationKind::Rebalance,
        _ => operation.is_moving(),
    };
    if topology.running.iter().any(sees_to_it) {
        return Ok(());
    }
    let needed = tokio::task::spawn_blocking(move || {
        layout.prepare(&members);
        !layout.flows().is_empty()
    });
    if needed.await.map_err(internal)? {
        let summary = if missing { "Refill missing copies" } else { "Spread copies evenly" };
        let order = Order { summary: summary.to_owned(), ..Order::default() };
        enqueue(db, cluster, OperationKind::Refill, &order).await?;
    }
    Ok(())
}

/// Ends an operation unfinished, as failed with `cause` or else as cancelled, and takes back all
/// that was asked for with it.
pub async fn abandon(
    change: &mut ConfigTransaction,
    operation: &OperationRow,
    cause: Option<&str>,
) -> Result<()> {
    let (cluster, summary) = (operation.cluster_id, &operation.summary);
    let (state, entry) = match cause {
        Some(cause) => {
            let entry = operation.entry("operation.failed", format!("“{summary}” failed. {cause}"));
            (OperationState::Failed, entry.severity(Severity::Error))
        }
        None => {
            let entry = operation.entry("operation.cancelled", format!("Cancelled “{summary}”."));
            (OperationState::Cancelled, entry)
        }
    };
    close(change.db(), operation.id, state, cause).await?;
    change.log(entry).await?;

    let topology = Topology::read(change.db(), cluster).await?;
    for node in &topology.nodes {
        // One that a rejoin brings in was there before, and goes back to being monitored.
        let is_new = node.placement.is_none() && operation.kind != OperationKind::Rejoin;
        if is_new && operation.brings_in(node.id) {
            node_changes::delete(change, node).await?;
        } else if operation.placements.contains_key(&node.id) {
            let asked =
                topology.running.iter().rev().find_map(|later| later.placements.get(&node.id));
            if let Some(placement) = asked.or(node.placement.as_deref()) {
                ask_placement(change.db(), node.id, placement).await?;
            }
        }
    }
    if operation.is_moving() {
        jump(change.db(), cluster, |_| ()).await?;
    }
    // After a failure, the health worker orders the refill, once it has paused.
    if cause.is_none() {
        order_refill(change.db(), cluster).await?;
    }
    Ok(())
}
