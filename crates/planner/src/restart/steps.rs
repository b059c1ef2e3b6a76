//! The stages of a restart, and which is next.
//!
//! Every step starts from what is stored, so a control server that was killed goes on where it was.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    agent_link::{ProcessState, ProcessStatus},
    names::NodeId,
    restarts::{RestartMethod, RestartStage, RestartStep},
};

use super::check::compare;
use crate::{
    cluster::waiting_for_gateways,
    health::ProbeAnswer,
    node::NodeRecord,
    operation::OperationRecord,
    restart_order::{ReadCounts, RestartOrder},
    topology::Topology,
};

/// The seconds before the first step whose hit ratio the later ones are compared with.
const BASELINE_SECONDS: i64 = 10;
/// A node may be stopped only while this much of its `restarting_until` is left. Later, gateways would
/// end their hold before it is back.
pub const TIME_TO_COME_BACK: TimeDelta = TimeDelta::seconds(7);
/// How long an agent may take to report that it has begun.
const REPORT_DELAY: TimeDelta = TimeDelta::milliseconds(500);
/// How late the gateways' counters may be.
const COUNTERS_WAIT_SECONDS: i64 = 15;

/// The agent of one node's host.
#[derive(Clone, Debug, Default)]
pub struct AgentView {
    /// Whether it would hear of a new order at once.
    pub is_listening: bool,
    /// Why it can start no node.
    pub problem: Option<String>,
    pub process: Option<ProcessStatus>,
}

/// What has been found out towards one step. [`next_restart_step`] asks for what it still needs.
#[derive(Clone, Debug, Default)]
pub struct RestartInputs {
    pub now: DateTime<Utc>,
    /// For the step's nodes whose agents are online.
    pub agents: BTreeMap<NodeId, AgentView>,
    pub lacks_copies: bool,
    /// The names of the gateways that are out of contact.
    pub absent_gateways: Vec<String>,
    pub gateways_have_acknowledged: bool,
    /// Of the nodes that were asked, those that answered.
    pub answers: Option<BTreeMap<NodeId, ProbeAnswer>>,
    pub reads: Option<ReadCounts>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RestartNext {
    /// Show this as the operation's problem, and begin afresh in a moment.
    Wait(Option<String>),
    /// Wait for the newest snapshot to be acknowledged, say so in the inputs, and ask again.
    AwaitGateways,
    /// Set [`RestartInputs::answers`] and ask again.
    Probe(Vec<NodeId>),
    /// Set [`RestartInputs::reads`] for the seconds from this Unix time on, and ask again.
    CountReads(i64),
    /// Call `ClusterState::advance_restart`.
    Advance(RestartTransition),
}

#[derive(Clone, Debug, PartialEq)]
pub enum RestartTransition {
    SetBaseline(ReadCounts),
    Drain(Vec<NodeId>),
    CancelDrain,
    Enter(RestartStage),
    Hold,
    Order,
    /// Gives these nodes the settings that they had, as they do not start with the new ones.
    Revert(Vec<NodeId>, String),
    /// Ends a hold for good, as the agents refuse the new settings. The nodes serve on.
    GiveUp(String),
    /// Gives up the step. These nodes get the settings that they had, as they do not run with the new.
    Withdraw(Vec<NodeId>),
    /// Ends a hold in which the nodes have not come back.
    Lapse,
    /// Ends a hold with the nodes' answers.
    Resume,
    Return(Vec<NodeId>),
    /// With what was measured, and why to stop.
    EndStep {
        measured: Option<String>,
        reads: Option<ReadCounts>,
        trouble: Option<String>,
    },
    /// Pauses the operation, for an operator to decide.
    Stop(String),
    Finish,
}

/// The nodes of `step` that are still there.
pub(super) fn nodes_of<'a>(topology: &'a Topology, step: &RestartStep) -> Vec<&'a NodeRecord> {
    step.nodes.iter().filter_map(|node| topology.node(node.id)).collect()
}

/// None if `operation` has ended, or is no restart.
pub fn next_restart_step(
    topology: &Topology,
    operation: &OperationRecord,
    inputs: &RestartInputs,
) -> Option<RestartNext> {
    let order: &RestartOrder = operation.phase.and(operation.order.restart.as_deref())?;
    let Some(step) = order.steps.get(order.steps_done) else {
        return Some(RestartNext::Advance(RestartTransition::Finish));
    };
    let view = StepView { topology, order, step, nodes: nodes_of(topology, step), inputs };
    let is_paused: bool = operation.progress.paused && !order.is_ending();
    Some(match order.stage {
        // These keep requests waiting, so no pause stops them.
        RestartStage::Holding => view.holding(),
        RestartStage::Restarting => view.restarting(),
        _ if is_paused => RestartNext::Wait(operation.progress.problem.clone()),
        RestartStage::Waiting => view.waiting(),
        RestartStage::Draining => view.draining(),
        RestartStage::Returning => view.returning(),
        RestartStage::Checking => view.checking(),
    })
}

struct StepView<'a> {
    topology: &'a Topology,
    order: &'a RestartOrder,
    step: &'a RestartStep,
    nodes: Vec<&'a NodeRecord>,
    inputs: &'a RestartInputs,
}

fn ids<'a>(nodes: impl Iterator<Item = &'a &'a NodeRecord>) -> Vec<NodeId> {
    nodes.map(|node| node.id).collect()
}

/// Whether it should have slots, and is down or has yet to rejoin.
fn is_unwell(node: &NodeRecord) -> bool {
    node.placement.is_some() && !node.kept_out && (node.down || node.failed_over)
}

impl StepView<'_> {
    fn waiting(&self) -> RestartNext {
        use RestartTransition::{Drain, EndStep, Hold, SetBaseline, Withdraw};
        if self.order.is_ending() {
            return RestartNext::Advance(Withdraw(self.yet_to_restart()));
        } else if self.nodes.is_empty() {
            let measured = Some("It has been removed.".to_owned());
            return RestartNext::Advance(EndStep { measured, reads: None, trouble: None });
        } else if let Some(cause) = self.obstacle() {
            return RestartNext::Wait(Some(cause));
        }
        let now: i64 = self.inputs.now.timestamp();
        let placed: Vec<NodeId> = ids(self.nodes.iter().filter(|node| node.placement.is_some()));
        RestartNext::Advance(match self.inputs.reads {
            None if self.needs_baseline() => {
                return RestartNext::CountReads(now - BASELINE_SECONDS);
            }
            Some(reads) if self.needs_baseline() => SetBaseline(reads),
            _ if self.step.method == RestartMethod::Drain && !placed.is_empty() => Drain(placed),
            _ => Hold,
        })
    }

    /// The nodes that have been given a new run, and are not known to have it.
    fn yet_to_restart(&self) -> Vec<NodeId> {
        let runs =
            |it: &NodeRecord| self.status(it).is_some_and(|it| it.state == ProcessState::Running);
        ids(self.nodes.iter().filter(|node| self.order.step.is_ordered && !runs(node)))
    }

    fn needs_baseline(&self) -> bool {
        self.order.steps.len() > 1 && self.order.baseline.is_none()
    }

    fn obstacle(&self) -> Option<String> {
        for node in &self.nodes {
            let host: &str = node.host_name.as_deref().unwrap_or_default();
            match self.inputs.agents.get(&node.id).filter(|agent| agent.is_listening) {
                None => return Some(format!("Waiting for the agent of the host {host}.")),
                Some(AgentView { problem: Some(problem), .. }) => {
                    return Some(format!("Waiting for the host {host}. {problem}"));
                }
                Some(_) => {}
            }
        }
        // Nodes that serve nothing can be restarted in any cluster, and that may be what mends it.
        if !self.is_in_use() {
            return None;
        }
        let is_own = |node: &NodeRecord| self.nodes.iter().any(|own| own.id == node.id);
        if let Some(operation) = self.topology.running.first() {
            Some(format!("Waiting for “{}” to end.", operation.order.summary))
        } else if let Some(node) =
            self.topology.nodes.iter().find(|it| is_unwell(it) && !is_own(it))
        {
            let remedy = "Bring it back, put it in maintenance or remove it.";
            Some(format!("Waiting for the node {}, which is down. {remedy}", node.name))
        } else if self.inputs.lacks_copies {
            Some("Waiting for missing copies to be refilled.".to_owned())
        } else {
            self.absent_gateways()
        }
    }

    fn is_in_use(&self) -> bool {
        self.nodes.iter().any(|node| node.serves() || node.joining)
    }

    /// A gateway that is out of contact would not hold the nodes' requests. Nor would it learn their
    /// new runs, and so it could write no key that has a copy on one of them.
    fn absent_gateways(&self) -> Option<String> {
        waiting_for_gateways(&self.inputs.absent_gateways).filter(|_| self.is_in_use())
    }

    fn draining(&self) -> RestartNext {
        let drained: &[NodeId] = &self.order.step.drained;
        let mut running = self.topology.running.iter();
        match running.find(|operation| drained.iter().any(|id| operation.takes_out(*id))) {
            Some(drain) if self.order.is_ending() && drain.refusal_to_cancel().is_none() => {
                RestartNext::Advance(RestartTransition::CancelDrain)
            }
            Some(drain) => RestartNext::Wait(drain.progress.problem.clone()),
            None if self.nodes.iter().any(|it| it.placement.is_some())
                && !self.order.is_ending() =>
            {
                let cause = format!("The move of the keys off {} did not finish.", self.step.title);
                RestartNext::Advance(RestartTransition::Stop(cause))
            }
            None => RestartNext::Advance(RestartTransition::Enter(RestartStage::Waiting)),
        }
    }

    fn is_overdue(&self) -> bool {
        let is_over = |until: DateTime<Utc>| until <= self.inputs.now;
        self.nodes.iter().any(|node| node.restarting_until.is_none_or(is_over))
    }

    fn holding(&self) -> RestartNext {
        if self.is_overdue() || self.order.is_ending() || self.absent_gateways().is_some() {
            RestartNext::Advance(RestartTransition::Lapse)
        } else if self.inputs.gateways_have_acknowledged {
            RestartNext::Advance(RestartTransition::Order)
        } else {
            RestartNext::AwaitGateways
        }
    }

    /// What its agent says of the run that `node` was last given.
    fn status(&self, node: &NodeRecord) -> Option<&ProcessStatus> {
        let status: &ProcessStatus = self.inputs.agents.get(&node.id)?.process.as_ref()?;
        (status.run == node.process?.run).then_some(status)
    }

    fn restarting(&self) -> RestartNext {
        let in_state = |state: ProcessState| {
            self.nodes.iter().filter(move |it| self.status(it).is_some_and(|it| it.state == state))
        };
        if let Some(node) = in_state(ProcessState::Failed).next() {
            let problem = self.status(node).and_then(|status| status.problem.as_deref());
            let cause = format!("{} did not start. {}", node.name, problem.unwrap_or_default());
            let has_ended = |it: &&&NodeRecord| self.status(it).is_some_and(|it| it.pid.is_none());
            let ended: Vec<NodeId> = ids(in_state(ProcessState::Failed).filter(has_ended));
            return RestartNext::Advance(match self.order.failure {
                None if ended.is_empty() => RestartTransition::GiveUp(cause),
                None => RestartTransition::Revert(ended, cause),
                Some(_) => RestartTransition::Lapse,
            });
        }
        if in_state(ProcessState::Running).count() == self.nodes.len() {
            match &self.inputs.answers {
                None => return RestartNext::Probe(ids(self.nodes.iter())),
                Some(answers) if self.nodes.iter().all(|node| answers.contains_key(&node.id)) => {
                    return RestartNext::Advance(RestartTransition::Resume);
                }
                Some(_) => {}
            }
        }
        let has_missed_its_time = |node: &&NodeRecord| {
            let agent = self.inputs.agents.get(&node.id).filter(|agent| agent.is_listening);
            let status = agent.and_then(|agent| agent.process.as_ref());
            status.is_some_and(|it| it.state == ProcessState::Running)
                && self.status(node).is_none()
                && node.restarting_until < Some(self.inputs.now + TIME_TO_COME_BACK - REPORT_DELAY)
        };
        match self.is_overdue() || self.nodes.iter().all(has_missed_its_time) {
            true => RestartNext::Advance(RestartTransition::Lapse),
            false => RestartNext::Wait(None),
        }
    }

    fn returning(&self) -> RestartNext {
        let (order, title) = (self.order, &self.step.title);
        let is_out =
            |it: &&&NodeRecord| it.is_in_maintenance() && order.step.drained.contains(&it.id);
        let out: Vec<NodeId> = ids(self.nodes.iter().filter(is_out));
        let is_coming =
            |node: &&NodeRecord| node.joining || (!node.down && node.awaits_slots(false));
        RestartNext::Advance(match () {
            () if !out.is_empty() && !order.step.has_asked_return => RestartTransition::Return(out),
            () if !out.is_empty() => RestartTransition::Stop(format!(
                "The move of the keys back to {title} did not finish, so it is still in maintenance."
            )),
            () if order.is_cancelled && order.step.drained.is_empty() => RestartTransition::Finish,
            () if self.nodes.iter().any(is_coming) => {
                let bringing = self.nodes.iter().find_map(|it| self.topology.bringing_in(it.id));
                return RestartNext::Wait(match bringing {
                    Some(operation) => operation.progress.problem.clone(),
                    None => Some(format!("Waiting for {title} to rejoin.")),
                });
            }
            () if order.is_ending() => RestartTransition::Finish,
            () => RestartTransition::Enter(RestartStage::Checking),
        })
    }

    fn checking(&self) -> RestartNext {
        let order: &RestartOrder = self.order;
        let end = |measured: Option<String>, reads: Option<ReadCounts>, trouble: Option<String>| {
            let trouble: Option<String> = order.step.trouble.clone().or(trouble);
            RestartNext::Advance(RestartTransition::EndStep { measured, reads, trouble })
        };
        if order.is_ending() || order.steps_done + 1 == order.steps.len() {
            return end(None, None, None);
        } else if let Some(node) = self.topology.nodes.iter().find(|node| is_unwell(node)) {
            return end(None, None, Some(format!("The node {} is down.", node.name)));
        } else if !self.topology.has_buckets {
            return end(None, None, None);
        }
        let (first, now) = (order.since.timestamp() + 1, self.inputs.now);
        let due = order.since + TimeDelta::seconds(i64::from(order.check_seconds));
        match self.inputs.reads {
            _ if now < due => RestartNext::Wait(None),
            None => RestartNext::CountReads(first),
            Some(reads) if reads.seconds >= order.check_seconds.into() => {
                let before: ReadCounts = order.baseline.unwrap_or_default();
                let (words, has_fallen) = compare(before, reads, order.max_hit_ratio_fall);
                end(Some(words.clone()), Some(reads), has_fallen.then_some(words))
            }
            Some(_) if now < due + TimeDelta::seconds(COUNTERS_WAIT_SECONDS) => {
                RestartNext::Wait(None)
            }
            Some(_) => {
                let words = "The hit ratio is unknown, as no gateway has reported.".to_owned();
                end(Some(words.clone()), None, Some(words))
            }
        }
    }
}
