//! Which nodes restart together, and how each step keeps their keys.

use std::collections::BTreeMap;

use memdeck_model::{
    agent_link::HostReport,
    format,
    names::{HostId, NodeId},
    nodes::NodeFacts,
    problem::Problem,
    restarts::{NodeRestart, RestartMethod, RestartPlan, RestartRequest, RestartStep, RestartUnit},
};
use memdeck_protocol::dialect::release;

use crate::{
    forecast::slabs::{FILLABLE_PERCENT, preallocated_bytes},
    host_memory::spare_mb,
    limitations::why_keys_cannot_leave,
    node::{ManagedProcess, NodeRecord},
    topology::Topology,
};

/// memcached walks its whole memory file before it answers. With more, that outlasts a hold.
const MAX_WARM_ITEMS: u64 = 4_000_000;

/// What a plan rests on, besides the topology.
#[derive(Default)]
pub struct RestartConditions<'a> {
    /// The last reports of the agents that are online.
    pub reports: BTreeMap<HostId, &'a HostReport>,
    /// What the nodes hold now.
    pub facts: BTreeMap<NodeId, NodeFacts>,
    /// The names of the gateways that cannot hold a node's requests.
    pub outdated_gateways: Vec<String>,
}

struct PlannedNode<'a> {
    record: &'a NodeRecord,
    host: HostId,
    restart: NodeRestart,
    why_not_warm: Option<String>,
}

/// For the node `only`, or else all managed nodes of the cluster.
pub fn plan_restart(
    topology: &Topology,
    only: Option<NodeId>,
    request: &RestartRequest,
    conditions: &RestartConditions<'_>,
) -> Result<RestartPlan, Problem> {
    let mut plan = RestartPlan::default();
    let (mut planned, mut unmanaged): (Vec<PlannedNode<'_>>, Vec<&str>) = Default::default();
    for node in topology.nodes.iter().filter(|node| only.is_none_or(|id| id == node.id)) {
        match node.process {
            None => unmanaged.push(&node.name),
            Some(_) if node.leaving && !node.maintenance => {
                plan.warnings.push(format!("{} is being removed, and is left out.", node.name));
            }
            Some(process) => planned.push(plan_node(node, process, request, conditions)?),
        }
    }
    let by_hand: Option<String> = match unmanaged[..] {
        [] => None,
        [one] => Some(format!("No agent runs {one}.")),
        [first, ..] => Some(format!("No agent runs {first} or {} more.", unmanaged.len() - 1)),
    };
    let remedy = "Put such a node in maintenance, and restart it on its host.";
    plan.warnings.extend(by_hand.map(|words| format!("{words} {remedy}")));
    if planned.is_empty() {
        let message = format!("There is no node to restart. {}", plan.warnings.join(" "));
        return Err(Problem::conflict("state", message.trim_end()));
    }
    check_memory(&planned, conditions)?;

    let mut groups: Vec<Vec<PlannedNode<'_>>> = Vec::new();
    for node in planned {
        let zone = node.record.zone.as_ref().filter(|_| request.by == Some(RestartUnit::Zone));
        let is_its = |group: &&mut Vec<PlannedNode<'_>>| {
            zone.is_some() && group[0].record.zone.as_ref() == zone
        };
        match groups.iter_mut().find(is_its) {
            Some(group) => group.push(node),
            None => groups.push(vec![node]),
        }
    }
    for group in groups {
        let step: RestartStep = plan_step(topology, group, conditions, &mut plan);
        plan.steps.push(step);
    }
    Ok(plan)
}

fn plan_node<'a>(
    record: &'a NodeRecord,
    process: ManagedProcess,
    request: &RestartRequest,
    conditions: &RestartConditions<'_>,
) -> Result<PlannedNode<'a>, Problem> {
    let (name, host) = (&record.name, record.host_name.as_deref().unwrap_or_default());
    let refuse =
        |cause: &str| Problem::conflict("state", format!("{name} cannot restart. {cause}"));
    let Some(report) = conditions.reports.get(&process.host) else {
        return Err(refuse(&format!("The agent of its host {host} is out of contact.")));
    };
    if let Some(problem) = &report.facts.problem {
        return Err(refuse(problem));
    }
    let running = report.processes.iter().find(|status| status.id == process.id);
    let before = running.map_or(process.settings, |status| status.settings);
    let after = before.with(request.settings.unwrap_or_default()).map_err(|problem| Problem {
        field: problem.field.map(|field| format!("settings.{field}")),
        ..problem
    })?;
    if after.item_size_mb < before.item_size_mb {
        let message = format!(
            "{name} takes values of {} MB, and could not get those back. Start new nodes in another cluster, and move the buckets there.",
            before.item_size_mb
        );
        return Err(Problem::conflict("settings.item_size_mb", message));
    }
    let mut changes: Vec<(String, bool)> = after.changes_from(&before);
    let versions = record.facts.version.as_deref().zip(report.facts.memcached_version.as_deref());
    if let Some((old, new)) = versions.filter(|(old, new)| old != new) {
        // memcached promises to read the files of earlier versions, and not those of later ones.
        let is_upgrade = release(old).zip(release(new)).is_some_and(|(old, new)| old <= new);
        changes.push((format!("memcached from {old} to {new}"), is_upgrade));
    }
    let items: Option<u64> = conditions.facts.get(&record.id).and_then(|facts| facts.items);
    let why_not_warm = if let Some((change, _)) = changes.iter().find(|(_, keeps)| !keeps) {
        Some(format!("memcached discards its memory file with a change of {change}."))
    } else if !record.has_memory_file() {
        Some(format!("{name} has no memory file. It is too small, or its host's RAM disk is."))
    } else if items.is_some_and(|items| items > MAX_WARM_ITEMS) {
        Some(format!("{name} has too many items to read its memory file while requests wait."))
    } else {
        let outdated = conditions.outdated_gateways.first();
        outdated.map(|gateway| format!("The gateway {gateway} is too old to hold requests."))
    };
    let changes: Vec<String> = changes.into_iter().map(|(words, _)| words).collect();
    let restart = NodeRestart { id: record.id, name: name.clone(), before, after, changes };
    Ok(PlannedNode { record, host: process.host, restart, why_not_warm })
}

/// Refuses nodes that together grow by more than their host has.
fn check_memory(
    planned: &[PlannedNode<'_>],
    conditions: &RestartConditions<'_>,
) -> Result<(), Problem> {
    let mut growth: BTreeMap<HostId, u64> = BTreeMap::new();
    for PlannedNode { record, host, restart, .. } in planned {
        let more: &mut u64 = growth.entry(*host).or_default();
        *more += restart.after.memory_mb.saturating_sub(restart.before.memory_mb);
        let spare: Option<u64> = conditions.reports.get(host).and_then(|report| spare_mb(report));
        if let Some(spare) = spare.filter(|spare| *spare < *more) {
            let message = format!(
                "The host {} has {} to spare, and this needs {} more.",
                record.host_name.as_deref().unwrap_or_default(),
                format::megabytes(spare),
                format::megabytes(*more)
            );
            return Err(Problem::conflict("settings.memory_mb", message));
        }
    }
    Ok(())
}

fn plan_step(
    topology: &Topology,
    group: Vec<PlannedNode<'_>>,
    conditions: &RestartConditions<'_>,
    plan: &mut RestartPlan,
) -> RestartStep {
    let title: String = match (&group[..], &group[0].record.zone) {
        ([_, _, ..], Some(zone)) => format!("the zone {zone}"),
        _ => group[0].record.name.clone(),
    };
    let in_group = |node: &NodeRecord| group.iter().any(|it| it.record.id == node.id);
    let takes_keys = |node: &&NodeRecord| node.serves() && !node.leaving && !in_group(node);
    let others: Vec<&NodeRecord> = topology.nodes.iter().filter(takes_keys).collect();
    let has_keys = |node: &NodeRecord| !node.down && (node.is_member() || node.joining);
    let keeps_keys: bool = topology.has_buckets && group.iter().any(|it| has_keys(it.record));
    let mut reason: Option<String> = group.iter().find_map(|node| node.why_not_warm.clone());
    let why_no_drain: Option<String> = match others[..] {
        [] => Some("No other node can take its keys.".to_owned()),
        _ => group.iter().find_map(|node| why_keys_cannot_leave(node.record)),
    };
    let method = match (&mut reason, why_no_drain) {
        (None, _) => RestartMethod::Warm,
        // Also for a node that is down or in maintenance, as it may have keys again by its turn.
        (Some(_), None) if topology.has_buckets => RestartMethod::Drain,
        (Some(reason), Some(more)) if keeps_keys => {
            *reason = format!("{reason} {more}");
            plan.needs_confirmation = true;
            plan.warnings.push(format!("The keys that only {title} has are lost. {more}"));
            RestartMethod::Cold
        }
        (Some(_), _) => RestartMethod::Cold,
    };
    if method == RestartMethod::Drain && keeps_keys {
        let moving: Vec<&NodeRecord> = group.iter().map(|node| node.record).collect();
        plan.warnings.extend(why_drain_may_evict(&title, &moving, &others, conditions));
    }
    let nodes: Vec<NodeRestart> = group.into_iter().map(|node| node.restart).collect();
    RestartStep { title, nodes, method, reason, outcome: None }
}

/// What `node` can still take, whatever the sizes of the items. It evicts long before they add up to
/// its limit.
fn room_bytes(node: &NodeRecord, facts: &NodeFacts) -> Option<u64> {
    let settings = node.process.map(|process| process.settings).unwrap_or_default();
    let set_aside: u64 =
        u64::from(node.has_memory_file()) * preallocated_bytes(settings.growth_factor);
    let fillable: u64 = facts.capacity_bytes()?.saturating_sub(set_aside) / 100 * FILLABLE_PERCENT;
    Some(fillable.saturating_sub(facts.stored_bytes()?))
}

fn why_drain_may_evict(
    title: &str,
    moving: &[&NodeRecord],
    others: &[&NodeRecord],
    conditions: &RestartConditions<'_>,
) -> Option<String> {
    let total = |nodes: &[&NodeRecord], figure: fn(&NodeRecord, &NodeFacts) -> Option<u64>| {
        let mut figures = nodes.iter().map(|node| figure(node, conditions.facts.get(&node.id)?));
        figures.try_fold(0_u64, |sum, figure| Some(sum.saturating_add(figure?)))
    };
    match total(moving, |_, facts| facts.stored_bytes()).zip(total(others, room_bytes)) {
        None => Some(format!("It is unknown whether the other nodes have room for the keys of {title}.")),
        Some((held, free)) => (held > free).then(|| {
            format!(
                "The other nodes are sure of room for {} of the {} of {title}, so they may evict. Add a node first.",
                format::bytes(free),
                format::bytes(held)
            )
        }),
    }
}
