//! Accepting a change of a cluster's nodes.

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeState,
    operations::{KEYS_PER_SECOND, OperationKind, OperationState},
    problem::{Problem, in_range},
    rebalance::{MAX_NODES, PlacementChange, Rebalance, Rebalancing},
};
use memdeck_planner::{
    placement::Members,
    requirements::{Shortfall, judge_newcomers, why_no_slots},
};
use memdeck_store::{ConfigTransaction, Result, nodes::NodeRow, sql};

use crate::{
    admission::{Admission, Newcomer, check_new_names, of_item},
    failover::fail_over,
    limitations::{features_in_use, log_monitored_only},
    losses::{
        sample::Listing,
        slots::{Baseline, Blame},
    },
    node_changes::{self, change_placement, parse_placement},
    node_flushes::note_flushes,
    topology::{self, Order, Topology},
};

/// The nodes that a [`Rebalance`] removes and changes, checked against the cluster.
pub struct CheckedRebalance<'a> {
    pub removed: Vec<&'a NodeRow>,
    /// Only those that differ from what was asked for before.
    pub placements: Members,
    /// Whether it leaves the cluster with no node that works.
    pub empties: bool,
    /// For each new node, why it gets no slots. Empty for one that does.
    pub shortfalls: Vec<Vec<Shortfall>>,
}

fn shortfalls(
    topology: &Topology,
    wanted: &Rebalance,
    newcomers: &[Newcomer],
) -> Vec<Vec<Shortfall>> {
    // A node that leaves counts as long as its keys are to be copied.
    let copies = !wanted.now && topology.holds_data();
    let counts = |node: &&NodeRow| copies || !wanted.remove.contains(&node.id);
    let members = features_in_use(topology.nodes.iter().filter(counts));
    let facts = newcomers.iter().map(|newcomer| &newcomer.candidate.reading.facts);
    judge_newcomers(members, topology.has_copies, facts)
}

impl<'a> CheckedRebalance<'a> {
    pub fn check(
        topology: &'a Topology,
        wanted: &Rebalance,
        newcomers: &[Newcomer],
    ) -> Result<Self> {
        let find = |field: &str, id: NodeId| {
            let message = || format!("This cluster has no node {id}.");
            topology.node(id).ok_or_else(|| Problem::invalid(field, message()))
        };
        if topology.nodes.len() + wanted.add.len() > MAX_NODES && !wanted.add.is_empty() {
            return Err(Problem::conflict(
                "add",
                format!("A cluster has at most {MAX_NODES} nodes."),
            ));
        }
        check_new_names(&topology.nodes, newcomers)?;
        let mut named: Vec<NodeId> = Vec::new();
        let changed = wanted.change.iter().map(|change| ("change", change.id));
        for (field, id) in wanted.remove.iter().map(|id| ("remove", *id)).chain(changed) {
            let node = find(field, id)?;
            if named.contains(&id) {
                return Err(Problem::invalid(field, format!("{} is named twice.", node.name)));
            }
            if node.leaving && !(field == "remove" && (wanted.now || node.down)) {
                let message = format!("{} is being removed already.", node.name);
                return Err(Problem::conflict(field, message));
            }
            named.push(id);
        }
        let mut placements = Members::new();
        for (index, PlacementChange { id, weight, zone }) in wanted.change.iter().enumerate() {
            let node = find("change", *id)?;
            let zone = zone.as_ref().unwrap_or(&node.zone).as_deref();
            let placement = parse_placement(weight.unwrap_or(node.weight.into()), zone)
                .map_err(of_item("change", index))?;
            if placement != node.asked_placement() {
                placements.insert(*id, placement);
            }
        }
        let goes = |node: &&NodeRow| wanted.remove.contains(&node.id);
        let stays = |node: &&NodeRow| !goes(node) && !node.leaving && !node.is_monitored_only();
        let mut staying = topology.nodes.iter().filter(stays);
        let takes_a_working_node = topology.nodes.iter().filter(goes).any(NodeRow::serves);
        let shortfalls = shortfalls(topology, wanted, newcomers);
        let empties = !shortfalls.iter().any(Vec::is_empty)
            && topology.nodes.iter().filter(goes).any(|node| !node.is_monitored_only())
            && !staying.any(|node| {
                !takes_a_working_node || node.serves() || node.state() == NodeState::Joining
            });
        let leaves = |node: &&NodeRow| goes(node) || (empties && node.leaving);
        let removed = topology.nodes.iter().filter(leaves).collect();
        Ok(Self { removed, placements, empties, shortfalls })
    }
}

/// "Add a, b; remove c", within a length that suits a table's row.
fn summarize(added: &[&str], removed: &[&str], changed: &[String]) -> String {
    let list = |names: &[&str]| match names {
        [one] => (*one).to_owned(),
        [one, other] => format!("{one} and {other}"),
        _ => format!("{} nodes", names.len()),
    };
    let mut parts: Vec<String> = match (added, removed) {
        ([], []) => Vec::new(),
        (_, []) => vec![format!("add {}", list(added))],
        ([], _) => vec![format!("remove {}", list(removed))],
        _ => vec![format!("replace {} with {}", list(removed), list(added))],
    };
    match changed {
        [] | [_] => parts.extend_from_slice(changed),
        _ => parts.push(format!("change {} nodes", changed.len())),
    }
    let mut summary = parts.join("; ");
    if let Some(first) = summary.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    summary
}

impl Admission {
    /// None if there is nothing to do.
    pub async fn accept(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        wanted: &Rebalance,
        newcomers: Vec<Newcomer>,
    ) -> Result<Option<Rebalancing>> {
        self.accept_listed(change, cluster, wanted, newcomers, None).await
    }

    /// Without a `listing`, the keys that are lost at once are estimated.
    pub async fn accept_listed(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        wanted: &Rebalance,
        newcomers: Vec<Newcomer>,
        listing: Option<Listing>,
    ) -> Result<Option<Rebalancing>> {
        let topology = Topology::read(change.db(), cluster).await?;
        let CheckedRebalance { removed, mut placements, empties, shortfalls } =
            CheckedRebalance::check(&topology, wanted, &newcomers)?;
        if empties && topology.has_buckets && !wanted.confirm {
            let message = "This removes the last node that works in a cluster that has buckets. They lose \
                           all their keys and answer with errors until a node is added or returns. Confirm to go on.";
            return Err(Problem::conflict("confirm", message));
        }

        let mut changed: Vec<String> = Vec::new();
        for node in &topology.nodes {
            if let Some(placement) = placements.get(&node.id) {
                changed.push(change_placement(change, node, placement).await?);
            }
        }
        // A placement would make a member of it.
        placements.retain(|id, _| topology.node(*id).is_some_and(|node| !node.is_monitored_only()));
        let (mut added, mut added_ids): (Vec<NodeRow>, Vec<NodeId>) = Default::default();
        let mut warning: Option<String> = None;
        for (index, (newcomer, unmet)) in newcomers.into_iter().zip(shortfalls).enumerate() {
            let reading = newcomer.candidate.reading.clone();
            let node =
                self.insert_node(change, cluster, newcomer).await.map_err(of_item("add", index))?;
            note_flushes(change.db(), node.id, &reading).await?;
            added_ids.push(node.id);
            if unmet.is_empty() {
                added.push(node);
            } else {
                log_monitored_only(change, &node, &unmet).await?;
                warning.get_or_insert_with(|| why_no_slots(&node.name, &unmet));
                changed.push(format!("monitor {}, which gets no slots", node.name));
            }
        }
        let added_names: Vec<&str> = added.iter().map(|node| node.name.as_str()).collect();
        let removed_names: Vec<&str> = removed.iter().map(|node| node.name.as_str()).collect();
        let mut order = Order {
            summary: summarize(&added_names, &removed_names, &changed),
            joining: added.iter().map(|node| node.id).collect(),
            leaving: Vec::new(),
            placements,
            keys_per_second: parse_throttle(wanted.keys_per_second)?,
        };
        if order.summary.is_empty() {
            return Ok(None);
        }
        order.placements.extend(added.iter().map(|node| (node.id, node.asked_placement())));

        let baseline = Baseline::read(change.db(), cluster).await?.with_listing(listing);
        let cold = wanted.now || empties || !topology.holds_data();
        let moves = !cold && (!order.placements.is_empty() || removed.iter().any(|it| it.serves()));
        let mut jumps = cold;
        for node in &removed {
            // One that is down stays until the move is done, so that cancelling brings it back.
            if moves && (node.serves() || (node.placement.is_some() && !node.leaving)) {
                order.leaving.push(node.id);
            } else {
                jumps |= node.is_member();
                jumps |= drop_node(change, node).await?;
            }
        }
        let operation_id =
            topology::enqueue(change.db(), cluster, OperationKind::Rebalance, &order).await?;
        if cold {
            put_ahead_of_queue(change, cluster, &order).await?;
        }
        if cold || (order.placements.is_empty() && order.leaving.is_empty()) {
            topology::close(change.db(), operation_id, OperationState::Done, warning.as_deref())
                .await?;
        }
        for node in &removed {
            if node.is_member() && node.down && order.leaving.contains(&node.id) {
                fail_over(change, node, false).await?;
            }
        }
        if jumps {
            topology::settle(change.db(), cluster).await?;
        }
        let cause = match removed.iter().find(|node| node.is_member() && node.down) {
            Some(node) if !wanted.now => {
                format!("The node {} was down, so its keys could not be copied.", node.name)
            }
            _ => "The change was made without copying.".to_owned(),
        };
        baseline.record(change.db(), Blame::Operation(operation_id), cause).await?;
        Ok(Some(Rebalancing { operation_id, added: added_ids }))
    }
}

/// Puts `order` in force, so that no operation that was asked for earlier undoes it.
async fn put_ahead_of_queue(
    change: &mut ConfigTransaction,
    cluster: ClusterId,
    order: &Order,
) -> Result<()> {
    let nodes: Vec<String> = order.placements.keys().map(NodeId::to_string).collect();
    sql!(
        "update operations set placements = placements - $2 where cluster_id = $1
         and state = 'running'",
        cluster.0,
        nodes
    )
    .execute(change.db())
    .await?;
    topology::put_in_force(change.db(), order).await
}

/// Deletes a node, and ends an operation that has thereby lost its purpose. Says whether a move in
/// progress was copying to the node.
async fn drop_node(change: &mut ConfigTransaction, node: &NodeRow) -> Result<bool> {
    node_changes::delete(change, node).await?;
    let topology = Topology::read(change.db(), node.cluster_id).await?;
    let overtaken = topology.running.iter().find(|operation| {
        operation.takes_out(node.id)
            && !topology.nodes.iter().any(|other| operation.takes_out(other.id))
            && operation.placements.is_empty()
    });
    if let Some(operation) = overtaken.filter(|_| node.placement.is_some()) {
        let cause = format!("The node {} was removed before its keys had been copied.", node.name);
        topology::abandon(change, operation, Some(&cause)).await?;
    }
    let Some(operation) = topology.bringing_in(node.id) else { return Ok(false) };
    if topology.nodes.iter().any(|other| operation.brings_in(other.id)) {
        return Ok(operation.is_moving());
    }
    topology::abandon(change, operation, None).await?;
    Ok(false)
}

pub fn parse_throttle(keys_per_second: Option<i64>) -> Result<Option<i32>> {
    let parse = |limit: i64| in_range("keys_per_second", limit, KEYS_PER_SECOND);
    Ok(keys_per_second.map(parse).transpose()?.map(|limit| limit as i32))
}

#[cfg(test)]
mod tests {
    use super::summarize;

    #[test]
    fn a_summary_names_few_nodes_and_counts_many() {
        assert_eq!(summarize(&["a"], &[], &[]), "Add a");
        assert_eq!(summarize(&["a", "b"], &["c"], &[]), "Replace c with a and b");
        let changed = ["give d the weight 2".to_owned()];
        assert_eq!(
            summarize(&[], &["a", "b", "c"], &changed),
            "Remove 3 nodes; give d the weight 2"
        );
        assert_eq!(summarize(&[], &[], &[]), "");
    }
}
