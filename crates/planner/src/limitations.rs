//! What operators are told of the features that a node lacks.

use memdeck_model::{
    events::Severity,
    nodes::{Limitation, LimitationKind},
    problem::Problem,
};

use crate::{
    node::{NodeRecord, features_in_use},
    requirements::{Requirements, Shortfall, explain, why_no_key_dumps},
    topology::Topology,
};

/// What a cluster's nodes are measured against.
pub struct NodeStandard {
    to_join: Requirements,
    in_full: Requirements,
    has_buckets: bool,
}

impl NodeStandard {
    pub fn of(topology: &Topology) -> Self {
        let members = features_in_use(&topology.nodes);
        Self {
            to_join: Requirements::to_join(&members, topology.has_copies),
            in_full: Requirements::in_full(&members),
            has_buckets: topology.has_buckets,
        }
    }

    /// `if_full` has the words for a node that is at its connection limit.
    pub fn limitations(&self, node: &NodeRecord, if_full: Option<String>) -> Vec<Limitation> {
        let monitored_only = node.is_monitored_only();
        let (requirements, effect) = match monitored_only {
            true if node.maintenance => (&self.to_join, "It cannot leave maintenance like this."),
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
        let full = if_full.map(|message| Limitation {
            kind: LimitationKind::ConnectionLimit,
            severity: Severity::Warning,
            message,
        });
        full.into_iter()
            .chain(requirements.unmet_by(&node.facts).into_iter().map(describe))
            .collect()
    }
}

/// A preview's warning for a node whose keys the move would have to list, if it cannot.
pub fn why_keys_cannot_leave(node: &NodeRecord) -> Option<String> {
    (node.facts.features?.key_dumps == Some(false)).then(|| {
        let (name, cause) = (&node.name, why_no_key_dumps(&node.facts));
        format!(
            "The move would fail, as {name} does not list its keys. {cause} Or make the change without copying."
        )
    })
}

/// Why a bucket's keys cannot be copied from the nodes of one cluster to those of another. It
/// names no node, as a tenant may be told.
pub fn why_bucket_cannot_move(from: &[NodeRecord], to: &[NodeRecord]) -> Option<String> {
    let mut members = from.iter().filter(|node| !node.is_monitored_only());
    match members.find(|node| why_keys_cannot_leave(node).is_some()) {
        Some(node) => {
            Some(format!("A node does not list its keys. {}", why_no_key_dumps(&node.facts)))
        }
        None => (check_copies(from).and(check_copies(to)).is_err())
            .then(|| "A node has CAS off, or runs a memcached before 1.6.13.".to_owned()),
    }
}

/// Refuses copies in a cluster that has slots on a node which cannot hold them.
pub fn check_copies(nodes: &[NodeRecord]) -> Result<(), Problem> {
    let needed = Requirements::to_join(&[], true);
    for node in nodes.iter().filter(|node| !node.is_monitored_only()) {
        if let unmet @ [_, ..] = needed.unmet_by(&node.facts).as_slice() {
            let message = format!("The node {} cannot hold copies. {}", node.name, explain(unmet));
            return Err(Problem::conflict("copies", message));
        }
    }
    Ok(())
}
