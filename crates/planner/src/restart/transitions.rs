//! What each step of a restart changes, in the cluster and in the operation.

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    events::Severity,
    names::NodeId,
    operations::{OperationPhase, OperationState},
    restarts::{RestartMethod, RestartStage, RestartStep, STOPPED_BY_ITSELF},
};

use super::steps::{RestartInputs, RestartNext, RestartTransition, next_restart_step, nodes_of};
use crate::{
    cluster::{ClusterState, Commit},
    node::ManagedProcess,
    operation::OperationRecord,
    restart_order::{ReadCounts, RestartOrder, RestartStepState},
};

/// How long gateways get to acknowledge a hold, and then how long the nodes get to come back. For
/// that long they are not judged down.
const ACKNOWLEDGE_LIMIT: TimeDelta = TimeDelta::seconds(3);
const RESTART_LIMIT: TimeDelta = TimeDelta::seconds(10);
/// After so many holds in vain, an operator has to look.
const MAX_LAPSED_HOLDS: u32 = 3;

impl ClusterState {
    /// Takes the next step of the restart `operation`, which is none of the topology's. None if
    /// there is no longer one to take.
    pub fn advance_restart(
        &mut self,
        operation: &mut OperationRecord,
        inputs: &RestartInputs,
    ) -> Option<Commit> {
        let RestartNext::Advance(transition) =
            next_restart_step(&self.topology, operation, inputs)?
        else {
            return None;
        };
        let order: Box<RestartOrder> = operation.order.restart.take()?;
        operation.enter(OperationPhase::Preparing, self.now);
        let mut run = RestartRun { cluster: self, operation, order };
        let commit: Commit = run.take(transition, inputs);
        operation.order.restart = Some(run.order);
        Some(commit)
    }

    /// What the restart leaves behind, for a dry run, in which no worker carries it out.
    pub fn finish_restart_at_once(&mut self, mut operation: OperationRecord) -> OperationRecord {
        let steps = operation.order.restart.iter().flat_map(|order| &order.steps);
        for node in steps.flat_map(|step| &step.nodes) {
            self.edit_node(node.id, |it| {
                it.process.iter_mut().for_each(|process| process.settings = node.after);
                it.facts.limit_bytes = Some(node.after.memory_mb * memdeck_model::MB);
            });
        }
        (operation.state, operation.phase) = (OperationState::Done, None);
        operation.progress.finished_at = Some(self.now);
        operation
    }
}

struct RestartRun<'a> {
    cluster: &'a mut ClusterState,
    operation: &'a mut OperationRecord,
    order: Box<RestartOrder>,
}

impl RestartRun<'_> {
    fn take(&mut self, transition: RestartTransition, inputs: &RestartInputs) -> Commit {
        let Some(step) = self.order.steps.get(self.order.steps_done).cloned() else {
            return self.finish();
        };
        let now: DateTime<Utc> = self.cluster.now;
        match transition {
            RestartTransition::SetBaseline(reads) => self.order.baseline = Some(reads),
            RestartTransition::Enter(stage) => self.enter(stage),
            RestartTransition::EndStep { measured, reads, trouble } => {
                self.end_step(measured, reads, trouble);
            }
            RestartTransition::Stop(cause) => self.stop(cause),
            RestartTransition::Finish => return self.finish(),
            RestartTransition::Drain(nodes) => return self.drain(&step, nodes),
            RestartTransition::CancelDrain => return self.cancel_drain(),
            RestartTransition::Hold => {
                self.hold(&step, Some(now + ACKNOWLEDGE_LIMIT));
                self.enter(RestartStage::Holding);
                return Commit::Publish;
            }
            RestartTransition::Order => return self.order_runs(&step, inputs),
            RestartTransition::Revert(nodes, cause) => return self.revert(&step, &nodes, &cause),
            RestartTransition::Withdraw(nodes) => {
                self.restore_settings(&step, &nodes);
                self.enter(RestartStage::Returning);
                return Commit::Publish;
            }
            RestartTransition::GiveUp(cause) => {
                self.order.failure =
                    Some(format!("{} It serves on with its earlier settings.", cause.trim_end()));
                return self.lapse(&step);
            }
            RestartTransition::Lapse => return self.lapse(&step),
            RestartTransition::Resume => return self.resume(&step, inputs),
            RestartTransition::Return(nodes) => {
                self.order.step.has_asked_return = true;
                if let Err(problem) = self.cluster.leave_maintenance(&nodes, &step.title) {
                    self.stop(problem.message);
                }
                return Commit::Publish;
            }
        }
        Commit::Quiet
    }

    fn enter(&mut self, stage: RestartStage) {
        (self.order.stage, self.order.since) = (stage, self.cluster.now);
    }

    fn edit_process(&mut self, node: NodeId, change: impl FnMut(&mut ManagedProcess)) {
        self.cluster.edit_node(node, |it| it.process.iter_mut().for_each(change));
    }

    fn drain(&mut self, step: &RestartStep, nodes: Vec<NodeId>) -> Commit {
        match self.cluster.enter_maintenance(&nodes, &step.title) {
            Ok(_) => {
                self.order.step.drained.retain(|id| !nodes.contains(id));
                self.order.step.drained.extend(nodes);
                self.enter(RestartStage::Draining);
            }
            Err(problem) => self.stop(problem.message),
        }
        Commit::Publish
    }

    fn cancel_drain(&mut self) -> Commit {
        let is_own =
            |it: &&OperationRecord| self.order.step.drained.iter().any(|id| it.takes_out(*id));
        if let Some(drain) = self.cluster.topology.running.iter().find(is_own).cloned() {
            self.cluster.abandon(&drain, None);
        }
        Commit::Apply
    }

    /// Has gateways hold the requests for the step's nodes, or with none, stop that.
    fn hold(&mut self, step: &RestartStep, until: Option<DateTime<Utc>>) {
        for node in &step.nodes {
            self.cluster.edit_node(node.id, |it| it.restarting_until = until);
            self.edit_process(node.id, |process| process.may_restart = false);
        }
    }

    fn order_runs(&mut self, step: &RestartStep, inputs: &RestartInputs) -> Commit {
        self.hold(step, Some(self.cluster.now + RESTART_LIMIT));
        // A hold that is tried again orders the same run, so that no node restarts twice.
        let is_new: bool = !std::mem::replace(&mut self.order.step.is_ordered, true);
        for node in &step.nodes {
            // After a restore the agent may be ahead, and would take its own run's number for no news.
            let status = inputs.agents.get(&node.id).and_then(|agent| agent.process.as_ref());
            self.edit_process(node.id, |process| {
                if is_new {
                    process.run = process.run.max(status.map_or(0, |it| it.run)).wrapping_add(1);
                }
                (process.settings, process.may_restart) = (node.after, true);
            });
        }
        self.enter(RestartStage::Restarting);
        Commit::Publish
    }

    fn restore_settings(&mut self, step: &RestartStep, nodes: &[NodeId]) {
        for node in step.nodes.iter().filter(|node| nodes.contains(&node.id)) {
            self.edit_process(node.id, |process| {
                (process.settings, process.run) = (node.before, process.run.wrapping_add(1));
            });
        }
    }

    fn revert(&mut self, step: &RestartStep, failed: &[NodeId], cause: &str) -> Commit {
        self.restore_settings(step, failed);
        let cause: &str = cause.trim_end();
        self.order.failure = Some(format!("{cause} It was given its earlier settings again."));
        Commit::Publish
    }

    fn lapse(&mut self, step: &RestartStep) -> Commit {
        self.hold(step, None);
        self.enter(RestartStage::Waiting);
        self.order.step.lapsed_holds += 1;
        if self.order.step.lapsed_holds >= MAX_LAPSED_HOLDS && !self.order.is_ending() {
            let title: &str = &step.title;
            self.stop(format!("The restart of {title} has timed out {MAX_LAPSED_HOLDS} times."));
        }
        Commit::Publish
    }

    fn resume(&mut self, step: &RestartStep, inputs: &RestartInputs) -> Commit {
        self.hold(step, None);
        let served = nodes_of(&self.cluster.topology, step).iter().any(|node| node.is_member());
        let mut is_warm: bool = true;
        for (node, answer) in inputs.answers.iter().flatten() {
            is_warm &= self.cluster.take_planned_restart(*node, answer.clone());
        }
        let outcome: &str = match step.method {
            // The health worker has dealt with that restart, and has logged what it cost.
            _ if self.order.step.lapsed_holds > 0 && is_warm => {
                "Restarted, though not at the first try."
            }
            RestartMethod::Drain => "Restarted while its keys were on the other nodes.",
            _ if is_warm => "Restarted warm.",
            RestartMethod::Warm if served && self.cluster.topology.has_buckets => {
                let title: &str = &step.title;
                self.order.step.trouble =
                    Some(format!("memcached did not keep the keys of {title}."));
                "Restarted empty."
            }
            _ => "Restarted empty.",
        };
        if self.order.failure.is_none() {
            self.order.steps[self.order.steps_done].outcome = Some(outcome.to_owned());
        }
        self.enter(RestartStage::Returning);
        Commit::Publish
    }

    fn end_step(
        &mut self,
        measured: Option<String>,
        reads: Option<ReadCounts>,
        trouble: Option<String>,
    ) {
        let order: &mut RestartOrder = &mut self.order;
        let outcome: &mut Option<String> = &mut order.steps[order.steps_done].outcome;
        *outcome =
            [outcome.take(), measured].into_iter().flatten().reduce(|a, b| format!("{a} {b}"));
        // Whoever resumes it has accepted the lower hit ratio.
        if trouble.is_some() || order.baseline.is_some_and(|it| it.hit_ratio().is_none()) {
            order.baseline = reads.or(order.baseline);
        }
        (order.steps_done, order.step) = (order.steps_done + 1, RestartStepState::default());
        self.enter(RestartStage::Waiting);
        if self.order.steps_done == self.order.steps.len() {
            self.operation.progress.problem = trouble;
            self.finish();
        } else if let Some(cause) = trouble {
            self.stop(cause);
        }
    }

    fn stop(&mut self, cause: String) {
        if self.order.is_ending() {
            self.operation.progress.problem = Some(cause);
            self.finish();
            return;
        }
        (self.order.step.lapsed_holds, self.order.step.has_asked_return) = (0, false);
        if self.order.stage == RestartStage::Draining {
            self.enter(RestartStage::Waiting);
        }
        let message = format!("“{}” has stopped by itself. {cause}", self.operation.order.summary);
        self.cluster.log("operation.stopped", self.operation.id.0, Severity::Warning, message);
        self.operation.progress.paused = true;
        self.operation.progress.problem =
            Some(format!("{STOPPED_BY_ITSELF} {cause} Resume it to go on, or cancel it."));
    }

    fn finish(&mut self) -> Commit {
        let OperationRecord { id, state, phase, order, progress, .. } = self.operation;
        let causes = [self.order.failure.clone(), progress.problem.take()].into_iter().flatten();
        progress.problem = causes.reduce(|a, b| format!("{a} {b}"));
        let (kind, severity, verb) = if self.order.failure.is_some() {
            *state = OperationState::Failed;
            ("operation.failed", Severity::Error, "failed")
        } else if self.order.steps_done < self.order.steps.len() {
            *state = OperationState::Cancelled;
            ("operation.cancelled", Severity::Info, "has ended, as it was cancelled")
        } else {
            *state = OperationState::Done;
            ("operation.done", Severity::Info, "is done")
        };
        (*phase, progress.finished_at) = (None, Some(self.cluster.now));
        let cause: &str = progress.problem.as_deref().unwrap_or_default();
        let message: String = format!("“{}” {verb}. {cause}", order.summary).trim_end().to_owned();
        self.cluster.log(kind, id.0, severity, message);
        Commit::Quiet
    }
}
