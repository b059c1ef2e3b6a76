//! Taking copies away from a node that stays a member.

use std::collections::BTreeSet;

use memdeck_model::{events::Severity, names::NodeId, routing::Replica};

use super::state::ClusterState;
use crate::fences::{FencedSlot, NodeFence};

fn describe_slots(name: &str, slots: usize, emptied: usize) -> String {
    let fenced = if slots == 1 { "1 slot was".to_owned() } else { format!("{slots} slots were") };
    let outcome = match (emptied, slots) {
        (0, _) => "Other copies have the keys.".to_owned(),
        (1, 1) => "It had no other copy, and starts empty.".to_owned(),
        (1, _) => "1 had no other copy, and starts empty.".to_owned(),
        _ => format!("{emptied} had no other copy, and start empty."),
    };
    format!(
        "The node {name} left writes unanswered, so {fenced} fenced to keep them from being read. {outcome}"
    )
}

impl ClusterState {
    /// For writes that the node has left unanswered.
    pub fn fence_slots(&mut self, id: NodeId, slots: &BTreeSet<FencedSlot>) {
        let Some(node) = self.topology.node(id).cloned() else { return };
        self.edit_layout(|layout| {
            for &FencedSlot { copies, slot, epoch } in slots {
                layout.fence_slot(copies, slot, Replica { node: id, epoch });
            }
        });
        // The node stays a replica only where it was the last.
        let is_emptied = |fenced: &&FencedSlot| {
            let maps = self.layout.maps.iter().filter(|map| map.copies.code() == fenced.copies);
            let mut replicas =
                maps.filter_map(|map| map.run_of(fenced.slot)).flat_map(|run| &run.replicas);
            replicas.any(|replica| replica.node == id)
        };
        let message =
            describe_slots(&node.name, slots.len(), slots.iter().filter(is_emptied).count());
        self.log("node.fenced", id.0, Severity::Warning, message);
        self.blame_only_copy(&node, "was fenced");
    }

    pub fn fence_node(&mut self, NodeFence { node: id, fault, able }: &NodeFence) {
        let Some(name) = self.topology.node(*id).map(|node| node.name.clone()) else { return };
        self.edit_layout(|layout| layout.fence_node(*id, able));
        if self.topology.planned_move_must_yield(self.lacks_copies()) {
            self.reconcile();
        }
        let message =
            format!("The node {name} {fault}, so it was fenced: writes go on to the other copies.");
        self.log("node.fenced", id.0, Severity::Warning, message);
    }

    /// A node that was sent `flush_all` leaves the slots that have another copy, to be filled again.
    /// It keeps its epochs in the rest, and so what has been written there since.
    pub fn take_flush(&mut self, id: NodeId) {
        let Some(node) = self.topology.node(id).cloned() else { return };
        let serving = self.topology.nodes.iter().filter(|other| other.serves());
        let serving: BTreeSet<NodeId> = serving.map(|other| other.id).collect();
        self.reassign(|layout| layout.fence_node(id, &serving));
        self.order_refill();
        self.blame_only_copy(&node, "was flushed");
        self.changes.loss.iter_mut().for_each(|loss| loss.flushed = Some(id));
    }
}
