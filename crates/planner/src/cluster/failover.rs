//! Taking a node's slots from it, and giving them back.

use memdeck_model::{
    events::Severity,
    names::{NodeId, OperationId},
    operations::{OperationKind, OperationState},
    problem::Problem,
};

use super::state::ClusterState;
use crate::{
    losses::Blame,
    node::NodeRecord,
    operation::OperationOrder,
    requirements::{Requirements, Shortfall, why_no_slots},
};

impl ClusterState {
    /// Gives the node's slots to the other members: to a slot's other copies, or else empty.
    pub(super) fn fail_over(&mut self, node: &NodeRecord, kept_out: bool) {
        self.edit_node(node.id, |it| {
            (it.failed_over, it.kept_out, it.rejoins_at) = (true, kept_out, None)
        });
        if !self.topology.nodes.iter().any(NodeRecord::serves) {
            // With no member left to copy from, those that wait to join do so at once.
            let waiting =
                || self.topology.nodes.iter().filter(|it| it.id != node.id && it.can_stand_in());
            self.put_in_force(&OperationOrder {
                joining: waiting().map(|other| other.id).collect(),
                placements: waiting().map(|other| (other.id, other.asked_placement())).collect(),
                ..OperationOrder::default()
            });
        }
        self.reconcile();
        let message =
            format!("Failed over the node {}. The other nodes serve its slots.", node.name);
        self.log("node.failed_over", node.id.0, Severity::Warning, message);
    }

    /// `node` has done what `verb` says, and so the slots that it alone had start empty.
    pub(super) fn blame_only_copy(&mut self, node: &NodeRecord, verb: &str) {
        let words = format!("The node {} {verb}, and had the only copy.", node.name);
        self.may_lose_keys(Blame::Node(node.id), words);
    }

    pub(super) fn blame_empty_rejoin(&mut self, node: &NodeRecord, blame: Blame) {
        let words =
            format!("The node {} rejoined empty, as no keys could be copied to it.", node.name);
        self.may_lose_keys(blame, words);
    }

    /// Starts the operation that gives a node its share again.
    fn rejoin(&mut self, node: &NodeRecord) -> OperationId {
        self.edit_node(node.id, |it| (it.kept_out, it.rejoins_at) = (false, None));
        let placement = node.is_monitored_only().then(|| (node.id, node.asked_placement()));
        let order = OperationOrder {
            summary: format!("Rejoin {}", node.name),
            joining: vec![node.id],
            placements: placement.into_iter().collect(),
            ..OperationOrder::default()
        };
        let id = self.enqueue(OperationKind::Rejoin, order.clone());
        let members = self.topology.members().len() + usize::from(!node.is_member());
        // A node that cannot be copied to starts empty, as it would never rejoin otherwise.
        if !self.topology.holds_data() || !node.takes_copies() {
            self.put_in_force(&order);
            self.close(id, OperationState::Done, None);
            self.reconcile();
        } else if self.topology.planned_move_must_yield(self.layout.lacks_copies(members)) {
            self.reassign(|_| ());
        }
        id
    }

    /// Has a node rejoin, unless that would give it copies that it cannot hold.
    pub(super) fn rejoin_if_able(&mut self, id: NodeId) {
        let Some(node) = self.topology.node(id).cloned() else { return };
        if self.topology.has_copies && !node.takes_copies() && self.topology.has_stand_in(id) {
            self.monitor_only(&node, &Requirements::to_join(&[], true).unmet_by(&node.facts));
        } else {
            self.rejoin(&node);
        }
    }

    /// Leaves a node without slots until it meets the requirements to join. Another must stand in.
    pub(super) fn monitor_only(&mut self, node: &NodeRecord, unmet: &[Shortfall]) {
        if node.is_member() {
            self.fail_over(node, false);
        }
        self.forget_placements(|id| *id == node.id);
        self.edit_node(node.id, |it| {
            (it.placement, it.failed_over, it.kept_out, it.rejoins_at) = Default::default()
        });
        let message: String = why_no_slots(&node.name, unmet);
        self.log("node.monitored_only", node.id.0, Severity::Warning, message);
    }

    /// Fails a node over, whether it answers or not. It stays out until [`Self::rejoin_by_hand`].
    pub fn fail_over_by_hand(&mut self, node: &NodeRecord) -> Result<(), Problem> {
        let refusal = match () {
            () if !node.is_member() => "has no slots",
            () if !self.topology.has_stand_in(node.id) => {
                "is the only node that could serve its slots"
            }
            () => {
                self.abandon_join(node.id, None);
                self.fail_over(node, true);
                self.blame_only_copy(node, "was failed over");
                return Ok(());
            }
        };
        let message = format!("{} cannot be failed over: it {refusal}.", node.name);
        Err(Problem::conflict("state", message))
    }

    /// Brings back a node that is failed over, without waiting out its time.
    pub fn rejoin_by_hand(&mut self, node: &NodeRecord) -> Result<OperationId, Problem> {
        let refusal = match () {
            () if !node.failed_over => "is not failed over",
            () if node.down => "does not answer",
            () if node.joining => "is rejoining already",
            () if node.maintenance => "is entering maintenance",
            () if node.leaving => "is being removed",
            () if self.topology.has_copies && !node.takes_copies() => {
                "cannot hold copies, as its page explains"
            }
            () => {
                let id = self.rejoin(node);
                self.blame_empty_rejoin(node, Blame::Operation(id));
                return Ok(id);
            }
        };
        Err(Problem::conflict("state", format!("{} cannot rejoin: it {refusal}.", node.name)))
    }
}
