//! Maintenance: a node gives up its slots and stays listed, and later takes its share back.

use memdeck_model::{
    names::{NodeId, OperationId},
    operations::{OperationKind, OperationState},
    problem::Problem,
};

use super::state::ClusterState;
use crate::{
    losses::Blame,
    node::{NodeRecord, features_in_use},
    operation::OperationOrder,
    requirements::{Requirements, explain},
};

impl ClusterState {
    /// Queues the move of their keys to the other nodes. `title` names them.
    pub fn enter_maintenance(
        &mut self,
        ids: &[NodeId],
        title: &str,
    ) -> Result<OperationId, Problem> {
        let nodes: Vec<NodeRecord> = self.nodes_among(ids);
        let stays =
            |other: &NodeRecord| other.serves() && !other.leaving && !ids.contains(&other.id);
        let is_needed = self.topology.has_buckets && !self.topology.nodes.iter().any(stays);
        for node in &nodes {
            let refusal = match () {
                () if node.maintenance && node.joining => "it is still returning from the last",
                () if node.maintenance => "it is in maintenance already",
                () if node.leaving => "it is being removed",
                () if node.joining => "it is still joining",
                () if node.is_member() && is_needed => "no other node could take its keys",
                () => continue,
            };
            let message = format!("{} cannot enter maintenance: {refusal}.", node.name);
            return Err(Problem::conflict("state", message));
        }
        ids.iter().for_each(|id| self.edit_node(*id, |it| it.maintenance = true));
        let order = OperationOrder {
            summary: format!("Put {title} in maintenance"),
            leaving: ids.to_vec(),
            ..OperationOrder::default()
        };
        let id = self.enqueue(OperationKind::Rebalance, order.clone());
        if !(self.topology.holds_data() && nodes.iter().any(NodeRecord::serves)) {
            self.forget_placements(|id| ids.contains(id));
            self.put_in_force(&order);
            self.close(id, OperationState::Done, None);
            if nodes.iter().any(NodeRecord::is_member) {
                self.reconcile();
            }
            let words = format!("The keys of {title} could not be copied, as it was down.");
            self.may_lose_keys(Blame::Operation(id), words);
        }
        Ok(id)
    }

    /// Queues the move of their share back to them.
    pub fn leave_maintenance(
        &mut self,
        ids: &[NodeId],
        title: &str,
    ) -> Result<OperationId, Problem> {
        let nodes: Vec<NodeRecord> = self.nodes_among(ids);
        let members = features_in_use(&self.topology.nodes);
        let to_join = Requirements::to_join(&members, self.topology.has_copies);
        for node in &nodes {
            let unmet = to_join.unmet_by(&node.facts);
            let refusal: String = match () {
                () if !node.maintenance => "It is not in maintenance.".to_owned(),
                () if node.leaving => "Its keys are still moving off. Cancel that.".to_owned(),
                () if node.joining => "It is returning already.".to_owned(),
                () if node.down => "It does not answer.".to_owned(),
                () if !unmet.is_empty() => explain(&unmet),
                () => continue,
            };
            let message = format!("{} cannot leave maintenance. {refusal}", node.name);
            return Err(Problem::conflict("state", message));
        }
        let order = OperationOrder {
            summary: format!("Bring {title} back from maintenance"),
            joining: ids.to_vec(),
            placements: nodes.iter().map(|node| (node.id, node.asked_placement())).collect(),
            ..OperationOrder::default()
        };
        let id = self.enqueue(OperationKind::Rebalance, order.clone());
        if !self.topology.holds_data() {
            self.put_in_force(&order);
            self.close(id, OperationState::Done, None);
            self.reconcile();
            let words = "No other node was up, so no keys could be copied.".to_owned();
            self.may_lose_keys(Blame::Operation(id), words);
        }
        Ok(id)
    }
}
