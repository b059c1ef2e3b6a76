//! Decides which nodes hold each slot. A pure function.

mod balance;
mod quotas;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use memdeck_model::{
    names::NodeId,
    routing::{ALL_COPIES, SLOTS},
};
use serde::{Deserialize, Serialize};

use balance::{Balancer, SlotGroup};

/// Slots change hands in batches of at most this many, so that a node shares its slots with many
/// others. Its loss is then spread over them all.
const MAX_HANDOVER: usize = 64;

/// What the planner knows of a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub weight: u32,
    pub zone: Option<String>,
}

pub type Members = BTreeMap<NodeId, Placement>;

/// Some slots, and the nodes that hold them, primary first.
#[derive(Clone, Debug, PartialEq)]
pub struct SlotSpan {
    pub slots: usize,
    pub nodes: Vec<NodeId>,
}

/// Cuts each of the `current` spans, which cover all slots, into the spans that it should become.
///
/// In order of rank: a slot has `copies` replicas, or one on every member; they lie in as many zones
/// as there are; each member holds its weight's share; as few replicas as can be are new.
pub fn plan(current: &[SlotSpan], members: &Members, copies: u8) -> Vec<Vec<SlotSpan>> {
    let ids: Vec<NodeId> = members.keys().copied().collect();
    let index = |node: &NodeId| ids.binary_search(node).ok();
    let width = if copies == ALL_COPIES { ids.len() } else { ids.len().min(copies.into()) };
    let groups = current.iter().enumerate().map(|(span, SlotSpan { slots, nodes })| {
        SlotGroup::new(span, *slots, nodes.iter().filter_map(index).collect(), Vec::new())
    });
    let replicas = place_copies(groups.collect(), members, width);

    // Where every node has every slot, choosing afresh keeps the map to one span for each node.
    let afresh = copies == ALL_COPIES;
    let groups = replicas.into_iter().map(|group| {
        let before = current[group.span].nodes.first().and_then(index);
        let kept = before.filter(|node| !afresh && group.replicas.contains(node));
        SlotGroup::new(group.span, group.slots, kept.into_iter().collect(), group.replicas)
    });
    let mut pieces: Vec<BTreeMap<Vec<NodeId>, usize>> = vec![BTreeMap::new(); current.len()];
    for group in choose_primaries(groups.collect(), members, width) {
        let others = group.among.iter().filter(|node| !group.replicas.contains(node));
        let nodes = group.replicas.iter().chain(others).map(|node| ids[*node]).collect();
        *pieces[group.span].entry(nodes).or_default() += group.slots;
    }
    let span = |(nodes, slots): (Vec<NodeId>, usize)| SlotSpan { slots, nodes };
    pieces.into_iter().map(|pieces| pieces.into_iter().map(span).collect()).collect()
}

/// Numbers the zones. A node without one is a zone of its own.
fn zones_of(members: &Members) -> Vec<usize> {
    let zones: Vec<Option<&str>> = members.values().map(|member| member.zone.as_deref()).collect();
    let first_alike = |(node, zone): (usize, &Option<&str>)| {
        zones.iter().position(|other| other.is_some() && other == zone).unwrap_or(node)
    };
    zones.iter().enumerate().map(first_alike).collect()
}

fn place_copies(mut groups: Vec<SlotGroup>, members: &Members, width: usize) -> Vec<SlotGroup> {
    if width == members.len() {
        groups.iter_mut().for_each(|group| group.replicas = (0..width).collect());
        return groups;
    }
    let zones = zones_of(members);
    let zone_count = zones.iter().enumerate().filter(|(node, zone)| node == *zone).count();
    let per_zone = (width + 1).saturating_sub(zone_count).max(1);
    let admits = |group: &SlotGroup, leaving: Option<usize>, node: usize| {
        let staying = group.replicas.iter().filter(|replica| Some(**replica) != leaving);
        staying.filter(|replica| zones[**replica] == zones[node]).count() < per_zone
    };
    for group in &mut groups {
        for node in std::mem::take(&mut group.replicas) {
            if group.replicas.len() < width && admits(group, None, node) {
                group.replicas.push(node);
            }
        }
    }
    let weights: Vec<f64> = members.values().map(|member| member.weight.into()).collect();
    let exact = quotas::exact(&weights, &zones, width, per_zone);
    let held = balance::holdings(&groups, members.len());
    let quotas = quotas::round(&exact, &held, &zones, per_zone);
    let mut layout =
        Balancer::new(groups, &quotas, if width == 1 { SLOTS } else { MAX_HANDOVER }, admits);
    layout.fill(width);
    layout.balance()
}

/// Primaries take the reads, so they too follow the weights. Changing one moves no data.
fn choose_primaries(mut groups: Vec<SlotGroup>, members: &Members, width: usize) -> Vec<SlotGroup> {
    let mut shares: Vec<f64> = vec![0.0; members.len()];
    for group in &mut groups {
        group.among.sort_unstable();
        group.among.iter().for_each(|node| shares[*node] += group.slots as f64);
    }
    if width == members.len() {
        shares = members.values().map(|member| member.weight.into()).collect();
    }
    let apart: Vec<usize> = (0..members.len()).collect();
    let exact = quotas::exact(&shares, &apart, 1, 1);
    let quotas = quotas::round(&exact, &balance::holdings(&groups, members.len()), &apart, 1);
    let admits =
        |group: &SlotGroup, _: Option<usize>, node: usize| group.among.binary_search(&node).is_ok();
    let mut layout = Balancer::new(groups, &quotas, SLOTS, admits);
    layout.fill(width.min(1));
    layout.balance()
}
