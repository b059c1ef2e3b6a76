//! What follows from a node's features: whether it keeps its slots, and what operators are told.

use memdeck_dial::DialError;
use memdeck_model::{
    events::Severity,
    names::ClusterId,
    nodes::{Limitation, LimitationKind, NodeFacts, NodeFeatures},
    problem::Problem,
};
use memdeck_planner::requirements::{
    Requirements, Shortfall, explain, why_no_key_dumps, why_no_slots,
};
use memdeck_store::{
    ConfigTransaction, PgConnection, Result,
    nodes::{self, NodeRow},
    sql,
};

use crate::{
    failover::{self, has_stand_in},
    topology::{self, Topology},
};

/// The features of those of `nodes` that have slots, or are to get them.
pub fn features_in_use<'a>(nodes: impl IntoIterator<Item = &'a NodeRow>) -> Vec<NodeFeatures> {
    let in_use = nodes.into_iter().filter(|node| !node.is_monitored_only());
    in_use.filter_map(|node| node.facts.features).collect()
}

/// What a cluster's nodes are measured against.
pub struct Standard {
    to_join: Requirements,
    in_full: Requirements,
    has_buckets: bool,
}

impl Standard {
    pub fn of(topology: &Topology) -> Self {
        let members = features_in_use(&topology.nodes);
        Self {
            to_join: Requirements::to_join(&members, topology.has_copies),
            in_full: Requirements::in_full(&members),
            has_buckets: topology.has_buckets,
        }
    }

    /// `is_full` says whether the node is at its connection limit.
    pub fn limitations(&self, node: &NodeRow, is_full: bool) -> Vec<Limitation> {
        let monitored_only = node.is_monitored_only();
        let (requirements, effect) = match monitored_only {
            true => (&self.to_join, "It is monitored, but gets no slots."),
            false => (&self.in_full, "It serves what it can."),
        };
        let describe = |(kind, words): Shortfall| {
            // Nodes of unequal limits each take the values that they always did.
            let is_harmless = kind == LimitationKind::ItemSizeLimit && !monitored_only;
            let harms = self.has_buckets && !is_harmless;
            let severity = if harms { Severity::Warning } else { Severity::Info };
            Limitation { kind, severity, message: format!("{effect} {words}") }
        };
        let full = is_full.then(|| Limitation {
            kind: LimitationKind::ConnectionLimit,
            severity: Severity::Warning,
            message: DialError::ConnectionLimit.to_string(),
        });
        full.into_iter()
            .chain(requirements.unmet_by(&node.facts).into_iter().map(describe))
            .collect()
    }
}

/// A preview's warning for a node whose keys the move would have to list, if it cannot.
pub fn why_keys_cannot_leave(node: &NodeRow) -> Option<String> {
    (node.facts.features?.key_dumps == Some(false)).then(|| {
        let (name, cause) = (&node.name, why_no_key_dumps(&node.facts));
        format!(
            "The move would fail, as {name} does not list its keys. {cause} Or make the change without copying."
        )
    })
}

/// Refuses copies in a cluster that has slots on a node which cannot hold them.
pub async fn check_copies(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    let needed = Requirements::to_join(&[], true);
    for node in
        nodes::of_cluster(db, cluster).await?.iter().filter(|node| !node.is_monitored_only())
    {
        if let unmet @ [_, ..] = needed.unmet_by(&node.facts).as_slice() {
            let message = format!("The node {} cannot hold copies. {}", node.name, explain(unmet));
            return Err(Problem::conflict("copies", message));
        }
    }
    Ok(())
}

pub(crate) async fn log_monitored_only(
    change: &mut ConfigTransaction,
    node: &NodeRow,
    unmet: &[Shortfall],
) -> Result<()> {
    let message = why_no_slots(&node.name, unmet);
    change.log(node.entry("node.monitored_only", message).severity(Severity::Warning)).await
}

/// Leaves a node without slots until it meets the requirements to join. Another must stand in.
async fn take_slots(
    change: &mut ConfigTransaction,
    node: &NodeRow,
    unmet: &[Shortfall],
) -> Result<()> {
    if node.is_member() {
        failover::fail_over(change, node, false).await?;
    }
    sql!(
        "with planned as (update operations set placements = placements - $1::text
                     where cluster_id = $2 and state = 'running')
         update nodes set placement = null, failed_over = false, kept_out = false,
         rejoins_at = null
         where id = $1",
        node.id.0,
        node.cluster_id.0
    )
    .execute(change.db())
    .await?;
    log_monitored_only(change, node, unmet).await
}

/// For a node that was `before` and has restarted with `facts`, which are not stored yet. True if it
/// has thereby lost its slots, or the operation that was adding it.
pub(crate) async fn check_restart(
    change: &mut ConfigTransaction,
    before: &NodeRow,
    facts: &NodeFacts,
) -> Result<bool> {
    let Some(had) = before.facts.features.filter(|_| !before.is_monitored_only()) else {
        return Ok(false);
    };
    let topology = Topology::read(change.db(), before.cluster_id).await?;
    let unmet = Requirements::to_stay(&features_in_use(&topology.nodes), had).unmet_by(facts);
    if unmet.is_empty() || !has_stand_in(&topology, before.id) {
        return Ok(false);
    }
    if let Some(operation) = topology.bringing_in(before.id) {
        let cause = format!("The node {} restarted. {}", before.name, explain(&unmet));
        topology::abandon(change, operation, Some(&cause)).await?;
    }
    if before.placement.is_some() {
        take_slots(change, before, &unmet).await?;
    }
    Ok(true)
}

/// Has a node rejoin, unless that would give it copies that it cannot hold.
pub(crate) async fn rejoin_if_able(change: &mut ConfigTransaction, node: &NodeRow) -> Result<()> {
    let topology = Topology::read(change.db(), node.cluster_id).await?;
    if topology.has_copies && !node.takes_copies() && has_stand_in(&topology, node.id) {
        let unmet = Requirements::to_join(&[], true).unmet_by(&node.facts);
        return take_slots(change, node, &unmet).await;
    }
    failover::rejoin(change, node).await.map(drop)
}
