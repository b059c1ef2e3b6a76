//! The phases of an operation: which step is next, and what it changes.
//!
//! Every step starts from what is stored, so a control server that was killed goes on where it was.

use std::collections::BTreeMap;

use memdeck_model::{
    names::NodeId,
    operations::{OperationPhase, OperationState},
    routing::Snapshot,
};

use super::state::{ClusterEvent, ClusterState, Commit, JournalEntry};
use crate::{
    layout::{self, Layout},
    losses::Blame,
    operation::OperationRecord,
    topology::Topology,
};

/// What has been found out towards one step. [`next_step`] asks for what it still needs.
#[derive(Clone, Debug, Default)]
pub struct StepInputs {
    /// The nodes that have not answered since a fence, each with whether it is at its connection limit.
    pub away: BTreeMap<NodeId, bool>,
    /// The names of the gateways that hold the operation up.
    pub gateways: Option<Vec<String>>,
    pub copy: Option<CopyOutcome>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CopyOutcome {
    Copied,
    Failed(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum NextStep {
    /// Wait for the newest snapshot to be acknowledged, set [`StepInputs::gateways`] and ask again.
    AwaitGateways,
    /// Fill the backfilling replicas, set [`StepInputs::copy`] and ask again.
    Copy,
    /// Show this as the operation's problem, and begin afresh in a moment.
    HoldUp(String),
    /// Begin afresh after the next change.
    Paused,
    /// Give this to [`ClusterState::advance`].
    Advance(OperationTransition),
}

#[derive(Clone, Debug, PartialEq)]
pub enum OperationTransition {
    Prepare,
    BeginCopying,
    Switch,
    Trim,
    Finish,
    /// Back to the queue, to be repeated with new epochs.
    StartOver,
    Fail(String),
}

impl OperationTransition {
    /// If one gateway wrote to a backfilling replica while another did not, that replica may hold a
    /// key which has since been deleted, and which no copying would correct.
    pub fn after_backfill(is_unanimous: bool) -> Self {
        if is_unanimous { Self::BeginCopying } else { Self::StartOver }
    }
}

/// For the first of the running operations. None if there is none.
pub fn next_step(
    topology: &Topology,
    snapshot: &Snapshot,
    inputs: &StepInputs,
) -> Option<NextStep> {
    let operation = topology.running.first()?;
    let must_yield = || {
        let members = topology.members().len();
        topology.planned_move_must_yield(layout::lacks_copies(snapshot, topology.cluster, members))
    };
    let once_clear = |transition: OperationTransition| match obstacle(topology, operation, inputs) {
        // That wait may be for a person.
        Some(NextStep::HoldUp(_)) if inputs.gateways.is_some() && must_yield() => {
            NextStep::Advance(OperationTransition::StartOver)
        }
        obstacle => obstacle.unwrap_or(NextStep::Advance(transition)),
    };
    Some(match (operation.phase, &inputs.copy) {
        // No one saw whether every gateway took up the backfilling replicas at the same moment.
        (Some(OperationPhase::Preparing), _) => NextStep::Advance(OperationTransition::StartOver),
        _ if operation.progress.paused => {
            let keeps_a_repair_waiting = topology.running.iter().any(|it| !it.is_planned());
            match must_yield() || (operation.is_moving() && keeps_a_repair_waiting) {
                true => NextStep::Advance(OperationTransition::StartOver),
                false => NextStep::Paused,
            }
        }
        (Some(OperationPhase::Queued), _) => match waiting_for_down_member(topology) {
            Some(cause) => NextStep::HoldUp(cause),
            None => once_clear(OperationTransition::Prepare),
        },
        (Some(OperationPhase::Copying), None) => NextStep::Copy,
        (Some(OperationPhase::Copying), Some(CopyOutcome::Copied)) => {
            once_clear(OperationTransition::Switch)
        }
        (Some(OperationPhase::Copying), Some(CopyOutcome::Failed(cause))) => {
            NextStep::Advance(OperationTransition::Fail(cause.clone()))
        }
        (Some(OperationPhase::Switching), _) => once_clear(OperationTransition::Trim),
        (Some(OperationPhase::Finishing) | None, _) => {
            NextStep::Advance(OperationTransition::Finish)
        }
    })
}

/// What keeps a move from its next step: a node that it may have to fill is away, or a gateway might
/// not have taken the last.
fn obstacle(
    topology: &Topology,
    operation: &OperationRecord,
    inputs: &StepInputs,
) -> Option<NextStep> {
    let cause = match inputs.gateways.as_deref() {
        None => {
            let mut replicas =
                topology.nodes.iter().filter(|it| it.is_member() || operation.brings_in(it.id));
            match replicas.find_map(|node| Some((&node.name, inputs.away.get(&node.id)?))) {
                None => return Some(NextStep::AwaitGateways),
                Some((name, true)) => {
                    format!("Waiting for the node {name} to take connections again.")
                }
                Some((name, false)) => {
                    format!("Waiting for the node {name} to answer again, or to be failed over.")
                }
            }
        }
        Some(names) => waiting_for_gateways(names)?,
    };
    Some(NextStep::HoldUp(cause))
}

/// None if no node that has slots is down.
pub(crate) fn waiting_for_down_member(topology: &Topology) -> Option<String> {
    let name: &str = &topology.nodes.iter().find(|node| node.is_member() && node.down)?.name;
    let remedy = "Bring it back, fail it over or remove it.";
    Some(format!("Waiting for the node {name}, which is down. {remedy}"))
}

/// None if no gateway holds an operation up.
pub(crate) fn waiting_for_gateways(names: &[String]) -> Option<String> {
    match names {
        [] => None,
        [one] => Some(format!(
            "Waiting for the gateway {one}, which is out of contact. Bring it back, or forget it."
        )),
        several => Some(format!(
            "Waiting for the gateways {}, which are out of contact. Bring them back, or forget them.",
            several.join(", ")
        )),
    }
}

impl ClusterState {
    /// None if `seen` has been cancelled, paused or sent back to the queue since it was read.
    pub fn advance(
        &mut self,
        seen: &OperationRecord,
        transition: OperationTransition,
    ) -> Option<Commit> {
        let is_seen = |first: &&OperationRecord| {
            (first.id, first.progress.attempt) == (seen.id, seen.progress.attempt)
        };
        let operation = self.topology.running.first().filter(is_seen)?.clone();
        Some(match transition {
            OperationTransition::Prepare => self.prepare(&operation),
            OperationTransition::BeginCopying => self.enter(OperationPhase::Copying, Commit::Quiet),
            // It copies once more, to the replicas that fences took from it while it ran.
            OperationTransition::Switch | OperationTransition::Trim
                if self.layout.lacks_targets() =>
            {
                self.edit_layout(Layout::prepare_missing_targets);
                if let Some(checkpoint) = &mut self.topology.running[0].progress.checkpoint {
                    checkpoint.stripes.clear();
                }
                self.enter(OperationPhase::Preparing, Commit::Backfill)
            }
            OperationTransition::Switch => {
                self.edit_layout(Layout::switch);
                let words = "A node did not list its keys, so they could not be copied.";
                self.may_lose_keys(Blame::Operation(operation.id), words.to_owned()).uncopied =
                    operation.progress.checkpoint.unwrap_or_default().uncopied;
                self.enter(OperationPhase::Switching, Commit::Publish)
            }
            OperationTransition::Trim => {
                self.edit_layout(Layout::trim);
                self.put_in_force(&operation.order);
                self.enter(OperationPhase::Finishing, Commit::Apply)
            }
            OperationTransition::Finish => self.finish(operation),
            OperationTransition::StartOver => {
                self.reassign(|_| ());
                Commit::Apply
            }
            OperationTransition::Fail(cause) => {
                self.abandon(&operation, Some(&cause));
                Commit::Publish
            }
        })
    }

    fn enter(&mut self, phase: OperationPhase, commit: Commit) -> Commit {
        self.topology.running[0].enter(phase, self.now);
        commit
    }

    fn prepare(&mut self, operation: &OperationRecord) -> Commit {
        let target = self.topology.members_after(std::slice::from_ref(operation));
        if target.is_empty() && !self.topology.members().is_empty() {
            self.abandon(operation, Some("No other node is left to take the keys."));
            return Commit::Publish;
        }
        self.edit_layout(|layout| layout.prepare(&target));
        let mut flows = self.layout.flows();
        let name = |id: NodeId| self.topology.node(id).map(|node| node.name.clone());
        for flow in &mut flows {
            (flow.from_name, flow.to_name) = (name(flow.from), name(flow.to));
        }
        self.topology.running[0].progress.flows = flows;
        self.enter(OperationPhase::Preparing, Commit::Backfill)
    }

    fn finish(&mut self, operation: OperationRecord) -> Commit {
        self.delete_nodes(|node| operation.takes_out(node.id) && !node.maintenance);
        self.close(operation.id, OperationState::Done, None);
        let copied = operation.progress.copied.unwrap_or_default();
        let event = ClusterEvent::done(&operation, "copied", Some(copied));
        self.changes.journal.push(JournalEntry::Event(event));
        Commit::Publish
    }

    /// What all running operations leave behind, for a dry run, in which no worker carries them out.
    pub fn finish_without_copying(&mut self) {
        for operation in self.topology.running.clone() {
            self.delete_nodes(|node| operation.takes_out(node.id) && !node.maintenance);
            self.put_in_force(&operation.order);
            self.close(operation.id, OperationState::Done, None);
        }
        self.reassign(|_| ());
    }
}
