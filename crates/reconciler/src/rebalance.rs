//! Accepting a change of a cluster's nodes.

use memdeck_model::{
    events::Severity,
    names::{ClusterId, NodeId},
    nodes::NodeState,
    operations::KEYS_PER_SECOND,
    problem::{Problem, in_range},
    rebalance::{MAX_NODES, PlacementChange, Rebalance, Rebalancing},
};
use memdeck_planner::{
    cluster::ClusterState,
    node::{NodeRecord, features_in_use},
    operation::OperationOrder,
    placement::Members,
    requirements::{Shortfall, judge_newcomers, why_no_slots},
    topology::Topology,
};
use memdeck_store::{ConfigTransaction, Result, nodes, topology};

use crate::{
    admission::{
        ExaminedNode, NodeAdmission, check_new_names, of_item, of_newcomer, too_many_nodes,
    },
    edit::try_edit,
    losses::sample::FreshSample,
    node_changes::{change_placement, parse_placement},
};

/// The nodes that a [`Rebalance`] removes and changes, checked against the cluster.
pub struct CheckedRebalance<'a> {
    pub removed: Vec<&'a NodeRecord>,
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
    newcomers: &[ExaminedNode],
) -> Vec<Vec<Shortfall>> {
    // A node that leaves counts as long as its keys are to be copied.
    let copies = !wanted.now && topology.holds_data();
    let counts = |node: &&NodeRecord| copies || !wanted.remove.contains(&node.id);
    let members = features_in_use(topology.nodes.iter().filter(counts));
    let facts = newcomers.iter().map(|newcomer| &newcomer.reading.facts);
    judge_newcomers(members, topology.has_copies, facts)
}

impl<'a> CheckedRebalance<'a> {
    pub fn check(
        topology: &'a Topology,
        wanted: &Rebalance,
        newcomers: &[ExaminedNode],
    ) -> Result<Self> {
        let find = |field: &str, id: NodeId| {
            let message = || format!("This cluster has no node {id}.");
            topology.node(id).ok_or_else(|| Problem::invalid(field, message()))
        };
        let new: usize = wanted.add.len() + wanted.start.len();
        if topology.nodes.len() + new > MAX_NODES && new > 0 {
            let field: &str = if wanted.add.is_empty() { "start" } else { "add" };
            return Err(Problem::conflict(field, too_many_nodes()));
        }
        check_new_names(&topology.nodes, wanted, newcomers)?;
        let mut named: Vec<NodeId> = Vec::new();
        let changed = wanted.change.iter().map(|change| ("change", change.id));
        for (field, id) in wanted.remove.iter().map(|id| ("remove", *id)).chain(changed) {
            let node = find(field, id)?;
            if named.contains(&id) {
                return Err(Problem::invalid(field, format!("{} is named twice.", node.name)));
            }
            if node.leaving && !(field == "remove" && (wanted.now || node.down)) {
                let state =
                    if node.maintenance { "entering maintenance" } else { "being removed already" };
                let message = format!("{} is {state}.", node.name);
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
        let goes = |node: &&NodeRecord| wanted.remove.contains(&node.id);
        let stays = |node: &&NodeRecord| !goes(node) && !node.leaving && !node.is_monitored_only();
        let mut staying = topology.nodes.iter().filter(stays);
        let takes_a_working_node = topology.nodes.iter().filter(goes).any(NodeRecord::serves);
        let shortfalls = shortfalls(topology, wanted, newcomers);
        let empties = !shortfalls.iter().any(Vec::is_empty)
            && topology.nodes.iter().filter(goes).any(|node| !node.is_monitored_only())
            && !staying.any(|node| {
                !takes_a_working_node || node.serves() || node.state() == NodeState::Joining
            });
        let leaves =
            |node: &&NodeRecord| goes(node) || (empties && node.leaving && !node.maintenance);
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

impl NodeAdmission {
    /// None if there is nothing to do. Without a `listing`,
    /// the keys that are lost at once are estimated.
    pub async fn accept(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        wanted: &Rebalance,
        newcomers: Vec<ExaminedNode>,
        listing: Option<FreshSample>,
    ) -> Result<Option<Rebalancing>> {
        let topology = topology::read(change.db(), cluster).await?;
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
        let (mut added, mut added_ids): (Vec<NodeRecord>, Vec<NodeId>) = Default::default();
        let mut warning: Option<String> = None;
        for (index, (newcomer, unmet)) in newcomers.into_iter().zip(shortfalls).enumerate() {
            let node = self
                .insert_node(change, cluster, newcomer)
                .await
                .map_err(of_newcomer(wanted, index))?;
            added_ids.push(node.id);
            if unmet.is_empty() {
                added.push(node);
            } else {
                let why = why_no_slots(&node.name, &unmet);
                let event = nodes::event("node.monitored_only", &node, why.clone());
                change.log(event.severity(Severity::Warning)).await?;
                warning.get_or_insert(why);
                changed.push(format!("monitor {}, which gets no slots", node.name));
            }
        }
        let added_names: Vec<&str> = added.iter().map(|node| node.name.as_str()).collect();
        let removed_names: Vec<&str> = removed.iter().map(|node| node.name.as_str()).collect();
        let mut order = OperationOrder {
            summary: summarize(&added_names, &removed_names, &changed),
            joining: added.iter().map(|node| node.id).collect(),
            leaving: removed.iter().map(|node| node.id).collect(),
            placements,
            keys_per_second: parse_throttle(wanted.keys_per_second)?,
            ..OperationOrder::default()
        };
        if order.summary.is_empty() {
            return Ok(None);
        }
        order.placements.extend(added.iter().map(|node| (node.id, node.asked_placement())));

        let now = wanted.now;
        let accept =
            move |it: &mut ClusterState| Ok(it.accept(order, now, empties, warning.as_deref()));
        let (id, stored_id) = try_edit(change, cluster, listing, accept).await?;
        Ok(Some(Rebalancing { operation_id: stored_id(id), added: added_ids }))
    }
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
