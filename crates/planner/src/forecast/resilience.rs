//! What a cluster can survive now, and whether every key has its copies.

use std::collections::{BTreeMap, BTreeSet};

use memdeck_model::{
    clusters::{Cluster, ClusterNotice, Resilience},
    copies::Copies,
    events::Severity,
    names::NodeId,
    nodes::NodeState,
};

use super::findings::list;
use crate::{
    layout::{Layout, LayoutMap, LayoutRun},
    node::NodeRecord,
    topology::Topology,
};

/// Whether a node still holds the keys that the slot maps say it does.
pub enum Presence {
    /// It answers, and is the process that was given the slots.
    Holds {
        items: Option<u64>,
        has_evicted: bool,
    },
    /// It has lost its keys, and the slot maps have yet to follow.
    Restarted,
    /// It has been sent a `flush_all`, and the slot maps have yet to follow.
    Flushed,
    /// It is not yet judged down.
    Silent,
    Down,
}

impl Presence {
    pub fn holds_its_keys(&self) -> bool {
        matches!(self, Self::Holds { .. })
    }
}

/// What the buckets of one slot map can survive.
struct MapSafety {
    /// How many copies each slot should have.
    wanted: usize,
    /// The fewest copies of any slot on nodes that are known to hold them.
    fewest: usize,
    /// Whether a slot has no node but those that are down.
    is_unserved: bool,
    /// Whether every slot has copies in two zones.
    spans_zones: bool,
    /// Whether a node that has slots has evicted items, which may have been copies.
    may_lack_keys: bool,
}

impl MapSafety {
    fn of(map: &LayoutMap, topology: &Topology, presence: &BTreeMap<NodeId, Presence>) -> Self {
        let holds = |node: &NodeId| presence.get(node).is_some_and(Presence::holds_its_keys);
        let holding: BTreeMap<NodeId, Option<&str>> = (topology.nodes.iter())
            .filter(|node| holds(&node.id))
            .map(|node| (node.id, node.zone.as_deref()))
            .collect();
        let copies =
            |run: &LayoutRun| run.replicas.iter().filter(|replica| holds(&replica.node)).count();
        let zones = |run: &LayoutRun| -> BTreeSet<&str> {
            run.replicas.iter().filter_map(|replica| *holding.get(&replica.node)?).collect()
        };
        let is_down =
            |node: &NodeId| presence.get(node).is_none_or(|it| matches!(it, Presence::Down));
        // A node that is failed over still belongs to "every node".
        let placed = topology.nodes.iter().filter(|node| node.placement.is_some() && !node.leaving);
        Self {
            wanted: match map.copies {
                Copies::ON_EVERY_NODE => placed.count().max(1),
                copies => copies.code().into(),
            },
            fewest: map.runs.iter().map(copies).min().unwrap_or(0),
            is_unserved: map.runs.iter().any(|run| run.replicas.iter().all(|it| is_down(&it.node))),
            spans_zones: map.runs.iter().all(|run| zones(run).len() > 1),
            may_lack_keys: topology.nodes.iter().any(|node| has_evicted(node, presence)),
        }
    }

    fn is_short(&self) -> bool {
        self.fewest < self.wanted
    }

    fn sentence(&self, buckets: &[&str], copies: Copies, largest_share: f64) -> ClusterNotice {
        let one = buckets.len() == 1;
        let (has, its, loses) =
            if one { ("has", "its", "loses") } else { ("have", "their", "lose") };
        let names = list("bucket", buckets);
        let (severity, text) = match self.fewest {
            0 if self.is_unserved => {
                (Severity::Error, format!("{names} {has} keys with no node to serve them."))
            }
            0 => (Severity::Error, format!("{names} {has} keys that no node is known to hold.")),
            1 if copies == Copies::ONE => {
                let percent = (largest_share * 100.0).round();
                let cost = format!("losing a node loses about {percent}% of {its} keys");
                (Severity::Info, format!("{names} {has} one copy: {cost}."))
            }
            1 => (
                if self.is_short() { Severity::Error } else { Severity::Warning },
                format!(
                    "{names} {has} keys with only one copy just now, so losing a node could lose them."
                ),
            ),
            fewest if self.is_short() => {
                let held = format!("{fewest} of {} copies", self.wanted);
                (Severity::Error, format!("{names} {has} keys with only {held} just now."))
            }
            fewest => {
                let nodes = match fewest {
                    2 => "any one node".to_owned(),
                    _ => format!("any {} nodes", fewest - 1),
                };
                let zone = if self.spans_zones { ", or any one zone," } else { "" };
                let verb = if fewest == 2 || self.spans_zones { "fails" } else { "fail" };
                let what = match self.may_lack_keys {
                    true => "only keys whose other copies were evicted",
                    false => "nothing",
                };
                (Severity::Info, format!("{names} {loses} {what} if {nodes}{zone} {verb}."))
            }
        };
        ClusterNotice { severity, text }
    }
}

fn has_evicted(node: &NodeRecord, presence: &BTreeMap<NodeId, Presence>) -> bool {
    node.is_member()
        && matches!(presence.get(&node.id), Some(Presence::Holds { has_evicted: true, .. }))
}

/// What is wrong with a node that has slots, if anything.
fn trouble(node: &NodeRecord, presence: &Presence) -> Option<String> {
    let words = match presence {
        Presence::Holds { .. } => return None,
        Presence::Silent | Presence::Restarted if node.restarting_until.is_some() => {
            "is being restarted, and its keys cannot be counted on until it is back"
        }
        Presence::Down => {
            "is down and still has its slots, so writes fail where no other copy has taken over"
        }
        Presence::Silent => "did not answer just now, so its keys cannot be counted on",
        Presence::Restarted => "has just restarted, and has lost its keys",
        Presence::Flushed => "has been sent flush_all, so its keys cannot be counted on",
    };
    Some(format!("The node {} {words}.", node.name))
}

/// `buckets` are names with their numbers of copies, and `lost_gateways` names of those out of contact.
/// `is_restarting` is whether the cluster has a restart running, which is none of the topology's.
pub fn resilience(
    cluster: &Cluster,
    topology: &Topology,
    layout: &Layout,
    buckets: &[(String, u8)],
    presence: &BTreeMap<NodeId, Presence>,
    lost_gateways: &[String],
    is_restarting: bool,
) -> Resilience {
    let largest_share = layout.shares().into_values().fold(0.0, f64::max);
    let safeties: Vec<(Copies, MapSafety)> =
        layout.in_use().map(|map| (map.copies, MapSafety::of(map, topology, presence))).collect();
    let mut sentences: Vec<ClusterNotice> = Vec::new();
    for (copies, safety) in &safeties {
        let using = buckets.iter().filter(|(_, code)| *code == copies.code());
        let names: Vec<&str> = using.map(|(name, _)| name.as_str()).collect();
        sentences.push(safety.sentence(&names, *copies, largest_share));
    }
    let mut say =
        |severity: Severity, text: String| sentences.push(ClusterNotice { severity, text });
    let members = || topology.nodes.iter().filter(|node| node.is_member());
    let troubles: Vec<String> =
        members().filter_map(|node| trouble(node, presence.get(&node.id)?)).collect();
    let all_answer: bool = troubles.is_empty();
    troubles.into_iter().for_each(|text| say(Severity::Error, text));
    let (in_maintenance, in_use): (Vec<&NodeRecord>, Vec<&NodeRecord>) =
        topology.nodes.iter().partition(|node| node.is_in_maintenance());
    if !in_maintenance.is_empty() {
        let names: Vec<&str> = in_maintenance.iter().map(|node| &*node.name).collect();
        let (is, holds) = if names.len() == 1 { ("is", "holds") } else { ("are", "hold") };
        let text = format!("{} {is} in maintenance, and {holds} no keys.", list("node", &names));
        say(Severity::Info, text);
    }
    let evicting = members().filter(|node| has_evicted(node, presence));
    let evicting: Vec<&str> = evicting.map(|node| &*node.name).collect();
    if topology.has_copies && !evicting.is_empty() {
        let has = if evicting.len() == 1 { "has" } else { "have" };
        let text = format!(
            "{} {has} evicted items, so single keys may lack a copy. Before you stop a node, ask whether it is safe to stop.",
            list("node", &evicting)
        );
        say(Severity::Warning, text);
    }
    if !topology.has_buckets {
        say(Severity::Info, "The cluster has no buckets, so it has nothing to lose.".to_owned());
    }
    if cluster.allocated_mb > cluster.usable_mb {
        let text = format!(
            "The buckets' quotas add up to {} MB, and the nodes have {} MB, so one bucket can push out another's keys.",
            cluster.allocated_mb, cluster.usable_mb
        );
        say(Severity::Warning, text);
    } else if let Some((outside_mb @ 1.., fitting_mb)) = cluster.outside_mb.zip(cluster.fitting_mb)
        && cluster.allocated_mb > fitting_mb
    {
        let room = match fitting_mb {
            0 => "fills a node".to_owned(),
            _ => format!(
                "leaves room for about {fitting_mb} MB of the buckets' {} MB",
                cluster.allocated_mb
            ),
        };
        let text = format!(
            "Unmanaged keys take {outside_mb} MB, which {room}. As the buckets fill, the nodes will evict. Delete those keys, or add memory."
        );
        say(Severity::Warning, text);
    }
    if !cluster.auto_failover {
        let text =
            "Automatic failover is off: a node that dies keeps its slots until you fail it over.";
        say(Severity::Warning, text.to_owned());
    }
    for gateway in lost_gateways {
        let text = format!(
            "The gateway {gateway} is out of contact. It will not learn of a failover, and it holds up planned moves."
        );
        say(Severity::Warning, text);
    }
    sentences.sort_by_key(|sentence| match sentence.severity {
        Severity::Error => 0,
        Severity::Warning => 1,
        Severity::Info => 2,
    });
    let is_unreachable = |it: &&Presence| matches!(it, Presence::Silent | Presence::Down);
    Resilience {
        nodes_unreachable: presence.values().filter(is_unreachable).count() as u32,
        healthy: all_answer && !safeties.iter().any(|(_, safety)| safety.is_short()),
        settled: all_answer
            && topology.running.is_empty()
            && !is_restarting
            && in_use.iter().all(|node| node.state() == NodeState::Active)
            && !layout.lacks_copies(topology.members().len()),
        survives_nodes: safeties.iter().map(|(_, it)| it.fewest.saturating_sub(1) as u32).min(),
        survives_zone: !safeties.is_empty()
            && safeties.iter().all(|(_, safety)| safety.spans_zones),
        sentences,
    }
}
