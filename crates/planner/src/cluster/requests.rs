//! Changes that an operator asks for: of a cluster's nodes, and of the numbers of copies in use.

use memdeck_model::{
    copies::Copies,
    names::OperationId,
    operations::{OperationKind, OperationPhase, OperationState},
};

use super::state::ClusterState;
use crate::{layout::MoveInProgress, losses::Blame, node::NodeRecord, operation::OperationOrder};

impl ClusterState {
    /// Queues `order`, whose joining nodes are in the topology already. Those that are leaving go at
    /// once if they have nothing to hand over. `now` skips the copying, and so does a change that
    /// `empties` the cluster. `warning` shows on an operation that is done at once.
    pub fn accept(
        &mut self,
        mut order: OperationOrder,
        now: bool,
        empties: bool,
        warning: Option<&str>,
    ) -> OperationId {
        let removed: Vec<NodeRecord> = self.nodes_among(&std::mem::take(&mut order.leaving));
        let cold = now || empties || !self.topology.holds_data();
        let moves =
            !cold && (!order.placements.is_empty() || removed.iter().any(NodeRecord::serves));
        let mut reassigns = cold;
        for node in &removed {
            // One that is down stays until the move is done, so that cancelling brings it back.
            if moves && (node.serves() || (node.placement.is_some() && !node.leaving)) {
                order.leaving.push(node.id);
            } else {
                reassigns |= node.is_member();
                reassigns |= self.drop_node(node);
            }
        }
        let id = self.enqueue(OperationKind::Rebalance, order.clone());
        if cold || (order.placements.is_empty() && order.leaving.is_empty()) {
            self.close(id, OperationState::Done, warning);
        }
        if cold {
            // So that no operation that was asked for earlier undoes it.
            self.forget_placements(|id| order.placements.contains_key(id));
            self.put_in_force(&order);
        }
        let mut down = removed.iter().filter(|node| node.is_member() && node.down);
        for node in down.clone().filter(|node| order.leaving.contains(&node.id)) {
            self.fail_over(node, false);
        }
        if reassigns {
            self.reconcile();
        }
        let words = match down.next().filter(|_| !now) {
            Some(node) => {
                format!("The node {} was down, so its keys could not be copied.", node.name)
            }
            None => "The change was made without copying.".to_owned(),
        };
        self.may_lose_keys(Blame::Operation(id), words);
        id
    }

    /// Deletes a node, and ends an operation that has thereby lost its purpose. Says whether a move in
    /// progress was copying to the node.
    fn drop_node(&mut self, node: &NodeRecord) -> bool {
        self.delete_nodes(|other| other.id == node.id);
        let topology = self.topology.clone();
        let overtaken = topology.running.iter().find(|operation| {
            operation.takes_out(node.id)
                && !topology.nodes.iter().any(|other| operation.takes_out(other.id))
                && operation.order.placements.is_empty()
        });
        if let Some(operation) = overtaken.filter(|_| node.placement.is_some()) {
            let cause =
                format!("The node {} was removed before its keys had been copied.", node.name);
            self.abandon(operation, Some(&cause));
        }
        let Some(operation) = topology.bringing_in(node.id) else { return false };
        if topology.nodes.iter().any(|other| operation.brings_in(other.id)) {
            return operation.is_moving();
        }
        self.abandon(operation, None);
        false
    }

    /// Lays out the slot map for the first bucket that has `copies`, which is empty.
    pub fn start_map(&mut self, copies: Copies) {
        let moving = self.topology.running.first().filter(|first| first.is_moving());
        let moving = moving.map(|first| MoveInProgress {
            target: self.topology.members_after(std::slice::from_ref(first)),
            has_switched: first.phase == Some(OperationPhase::Switching),
        });
        let members = self.topology.members();
        self.edit_layout(|layout| layout.start_map(copies, &members, moving));
    }
}
