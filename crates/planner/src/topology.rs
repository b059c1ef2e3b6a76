//! Which nodes a cluster's slots belong on, now and after each operation.

use memdeck_model::{
    names::{ClusterId, NodeId},
    operations::OperationPhase,
};

use crate::{node::NodeRecord, operation::OperationRecord, placement::Members};

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub cluster: ClusterId,
    /// Oldest first.
    pub nodes: Vec<NodeRecord>,
    /// The first is being carried out, and the others wait.
    pub running: Vec<OperationRecord>,
    pub has_buckets: bool,
    /// Whether any bucket keeps more than one copy.
    pub has_copies: bool,
}

impl Topology {
    /// Puts the operations in the order in which they are carried out: the one that has begun, then
    /// those that mend the cluster, then planned ones. Marks the nodes that they bring in or take out.
    pub fn sort_operations(&mut self) {
        self.running
            .sort_by_key(|it| (it.phase == Some(OperationPhase::Queued), it.is_planned(), it.id));
        for node in &mut self.nodes {
            node.joining = self.running.iter().any(|it| it.order.joining.contains(&node.id));
            node.leaving = self.running.iter().any(|it| it.takes_out(node.id));
        }
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeRecord> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The nodes that the slots are spread over.
    pub fn members(&self) -> Members {
        let members = self.nodes.iter().filter(|node| node.is_member());
        members.filter_map(|node| Some((node.id, node.placement.clone()?))).collect()
    }

    /// The members once `operations` are done.
    pub fn members_after(&self, operations: &[OperationRecord]) -> Members {
        let mut members = self.members();
        for operation in operations {
            for node in &self.nodes {
                if operation.takes_out(node.id) {
                    members.remove(&node.id);
                } else if operation.brings_in(node.id) || members.contains_key(&node.id) {
                    let placement = (operation.order.placements.get(&node.id))
                        .or(members.get(&node.id))
                        .or(node.placement.as_ref());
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
        self.has_buckets && self.nodes.iter().any(NodeRecord::serves)
    }

    pub fn bringing_in(&self, node: NodeId) -> Option<&OperationRecord> {
        self.running.iter().find(|operation| operation.brings_in(node))
    }

    /// Whether a node other than `node` is up, to serve its slots.
    pub fn has_stand_in(&self, node: NodeId) -> bool {
        self.nodes.iter().any(|other| other.id != node && other.can_stand_in())
    }

    /// Whether a planned move has to go back to the queue. It may be throttled for hours, or wait
    /// for a person, and missing copies do not wait for that.
    pub fn planned_move_must_yield(&self, lacks_copies: bool) -> bool {
        lacks_copies && self.running.iter().any(|it| it.is_planned() && it.is_moving())
    }

    /// Whether an operation will refill missing copies. A planned one that is still queued will not.
    pub fn will_refill(&self) -> bool {
        self.running.iter().any(|it| !it.is_planned() || it.phase != Some(OperationPhase::Queued))
    }
}
