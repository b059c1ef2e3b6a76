//! What becomes of a node that goes down, answers again or has restarted.

use std::time::Duration;

use chrono::TimeDelta;
use memdeck_model::{events::Severity, names::NodeId, nodes::NodeFacts};

use super::state::{ClusterState, Commit};
use crate::{
    health::{HealthAction, PAUSE_AFTER_FAILURE, ProbeAnswer},
    losses::Blame,
    node::{NodeRecord, features_in_use},
    operation::OperationRecord,
    requirements::{Requirements, explain},
};

/// An outage this long after the last counts as a first one.
const OUTAGES_FORGIVEN: TimeDelta = TimeDelta::minutes(30);
const MAX_REJOIN_DELAY_SECONDS: u64 = 300;

/// How long a node must answer before it rejoins: 2 s, and twice as long with each outage.
fn rejoin_delay(outages: i32) -> Duration {
    Duration::from_secs((1_u64 << outages.clamp(1, 16)).min(MAX_REJOIN_DELAY_SECONDS))
}

impl ClusterState {
    pub fn apply_health(&mut self, id: NodeId, action: HealthAction) -> Commit {
        let Some(node) = self.topology.node(id).cloned() else { return Commit::Quiet };
        let name = &node.name;
        match action {
            HealthAction::Down { cause, fails_over } => {
                self.mark_down(&node, &cause, fails_over);
                return Commit::Publish;
            }
            HealthAction::Answered { answer, may_join, auto_failover } => {
                return self.take_answer(&node, *answer, may_join, auto_failover);
            }
            HealthAction::Unseen { cause } => {
                let problem = format!(
                    "The control server cannot reach it, but gateways can, so it keeps its slots. {cause}"
                );
                let message = format!("The node {name} is out of sight. {problem}");
                self.edit_node(id, |it| it.problem = Some(problem));
                self.log("node.unseen", id.0, Severity::Warning, message);
            }
            HealthAction::Full => self.mark_up(&node, ", at its connection limit"),
        }
        Commit::Quiet
    }

    fn mark_up(&mut self, node: &NodeRecord, remark: &str) {
        self.edit_node(node.id, |it| (it.down, it.problem) = (false, None));
        if node.down {
            let message = format!("The node {} is up again{remark}.", node.name);
            self.log("node.up", node.id.0, Severity::Info, message);
        }
    }

    /// Gives the number of outages in a row, with this one.
    fn count_outage(&mut self, node: &NodeRecord) -> i32 {
        let now = self.now;
        let is_in_a_row = node.last_outage_at.is_some_and(|at| at > now - OUTAGES_FORGIVEN);
        let outages = if is_in_a_row { node.outages.min(1000) + 1 } else { 1 };
        self.edit_node(node.id, |it| {
            (it.outages, it.last_outage_at, it.rejoins_at) = (outages, Some(now), None)
        });
        outages
    }

    fn mark_down(&mut self, node: &NodeRecord, cause: &str, fails_over: bool) {
        let NodeRecord { id, name, .. } = node;
        if !node.down {
            self.edit_node(*id, |it| (it.down, it.problem) = (true, Some(cause.to_owned())));
            if node.is_in_maintenance() {
                let message = format!("The node {name}, which is in maintenance, has stopped.");
                return self.log("node.stopped", id.0, Severity::Info, message);
            }
            self.count_outage(node);
            let message = format!("The node {name} is down. {cause}");
            self.log("node.down", id.0, Severity::Error, message);
        }
        let fails_over = fails_over && node.is_member() && self.topology.has_stand_in(*id);
        let cause = format!("The node {name} went down while it was joining. {cause}");
        self.abandon_join(*id, Some(&cause));
        if fails_over {
            self.fail_over(node, false);
        }
        self.blame_only_copy(node, "was failed over");
    }

    fn take_answer(
        &mut self,
        before: &NodeRecord,
        answer: ProbeAnswer,
        may_join: bool,
        auto_failover: bool,
    ) -> Commit {
        let (id, ProbeAnswer { incarnation, facts }) = (before.id, answer);
        let restarted = incarnation != before.incarnation;
        let is_warm = before.is_continued_by(incarnation.as_deref());
        let lost_slots = restarted && self.check_features(before, &facts);
        self.edit_node(id, |it| (it.incarnation, it.facts) = (incarnation, facts));
        self.mark_up(before, "");
        if restarted {
            self.blame_only_copy(before, "restarted");
            if lost_slots {
                return Commit::Publish;
            }
            if is_warm {
                self.take_warm_restart();
            } else if !before.is_in_maintenance() {
                self.take_restart(before, auto_failover);
            }
        }
        if let Some(node) = self.topology.node(id).filter(|it| it.awaits_slots(may_join)) {
            if node.rejoins_at.is_none() {
                // With no news, it has no time set because its last rejoin failed.
                let least =
                    if before.down || restarted { Duration::ZERO } else { PAUSE_AFTER_FAILURE };
                let due = self.now + rejoin_delay(node.outages).max(least);
                self.edit_node(id, |it| it.rejoins_at = Some(due));
            } else if node.rejoins_at <= Some(self.now) {
                self.rejoin_if_able(id);
                self.blame_empty_rejoin(before, Blame::Node(id));
                return Commit::Publish;
            }
        }
        if restarted { Commit::Publish } else { Commit::Quiet }
    }

    /// For a node that was `before` and has restarted with `facts`. True if it has thereby lost its
    /// slots, or the operation that was adding it.
    fn check_features(&mut self, before: &NodeRecord, facts: &NodeFacts) -> bool {
        let Some(had) = before.facts.features.filter(|_| !before.is_monitored_only()) else {
            return false;
        };
        let unmet =
            Requirements::to_stay(&features_in_use(&self.topology.nodes), had).unmet_by(facts);
        if unmet.is_empty() || !self.topology.has_stand_in(before.id) {
            return false;
        }
        let cause = format!("The node {} restarted. {}", before.name, explain(&unmet));
        self.abandon_join(before.id, Some(&cause));
        if before.placement.is_some() {
            self.monitor_only(before, &unmet);
        }
        true
    }

    /// For a restart that was ordered, and so is no outage. Says whether it was warm.
    pub(crate) fn take_planned_restart(&mut self, id: NodeId, answer: ProbeAnswer) -> bool {
        let Some(node) = self.topology.node(id).cloned() else { return true };
        let is_warm = node.is_continued_by(answer.incarnation.as_deref());
        if answer.incarnation != node.incarnation {
            let how = if is_warm { "warm" } else { "empty" };
            let message = format!("Restarted the node {}, {how}.", node.name);
            self.log("node.restarted", id.0, Severity::Info, message);
        }
        self.take_answer(&node, answer, false, false);
        self.edit_node(id, |it| {
            (it.outages, it.last_outage_at) = (node.outages, node.last_outage_at)
        });
        is_warm
    }

    /// The node has missed no acknowledged write of a slot that it still has, as a write that cannot
    /// reach every replica fails or takes the slot from it. So it keeps its epochs. But a listing of
    /// its keys may have been cut off.
    fn take_warm_restart(&mut self) {
        if self.topology.running.iter().any(OperationRecord::is_moving) {
            self.reassign(|_| ());
        }
    }

    /// A node that has restarted has lost its keys, or has some whose age is unknown.
    fn take_restart(&mut self, node: &NodeRecord, auto_failover: bool) {
        let id = node.id;
        let outages = if node.down { node.outages } else { self.count_outage(node) };
        if !node.is_member() {
            if self.topology.bringing_in(id).is_some_and(|operation| operation.is_moving()) {
                self.reassign(|_| ());
            }
        } else if outages > 1 && auto_failover && self.topology.has_stand_in(id) {
            self.abandon_join(id, Some(&format!("The node {} restarted again.", node.name)));
            self.fail_over(node, false);
        } else {
            self.reassign(|layout| layout.forget(id));
            if self.lacks_copies() && self.topology.bringing_in(id).is_none() {
                self.rejoin_if_able(id);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_time_held_out_doubles_up_to_five_minutes() {
        let seconds =
            [0, 1, 2, 3, 8, 9, 1000].map(|outages| super::rejoin_delay(outages).as_secs());
        assert_eq!(seconds, [2, 2, 4, 8, 256, 300, 300]);
    }
}
