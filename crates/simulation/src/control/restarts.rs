//! Accepts a restart of managed nodes, and takes it through its stages as the planner says.

use std::{collections::BTreeMap, time::Duration};

use futures::future::join_all;
use memdeck_model::{
    agent_link::HostReport,
    names::{ClusterId, HostId, NodeId},
    restarts::{
        DEFAULT_HIT_RATIO_POINTS, RestartMethod, RestartRequest, RestartStage, RestartStep,
    },
};
use memdeck_planner::{
    cluster::Commit,
    health::{NodeObservation, ProbeAnswer},
    layout::lacks_copies,
    operation::OperationRecord,
    restart::{
        RestartConditions, RestartInputs, RestartNext, RestartTransition, next_restart_step,
        plan_restart,
    },
    restart_order::{ReadCounts, RestartOrder},
    topology::Topology,
};

use super::{process::ControlProcess, stored::StoredCluster};

/// The one that has managed nodes.
pub const MANAGED_CLUSTER: ClusterId = ClusterId(0);
const RETRY: Duration = Duration::from_millis(200);
/// For connecting to a node that has restarted, and for its answer.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
/// How far into a second the hold of a warm restart begins.
const HOLD_AT: Duration = Duration::from_millis(600);
const CHECK_SECONDS: u32 = 1;

impl ControlProcess {
    /// Of the node `only`, or else of all. None if it is refused, or would need a confirmation.
    pub async fn accept_restart(
        &self,
        only: Option<NodeId>,
        request: RestartRequest,
    ) -> Option<()> {
        let accept = |stored: &mut StoredCluster| {
            let topology: &Topology = &stored.cluster(MANAGED_CLUSTER).topology;
            let report = |id: NodeId| {
                let processes = self.agent_of(id)?.process.into_iter().collect();
                Some((HostId(id.0), HostReport { processes, ..HostReport::default() }))
            };
            let reports: Vec<_> = topology.nodes.iter().filter_map(|it| report(it.id)).collect();
            let conditions = RestartConditions {
                reports: reports.iter().map(|(host, report)| (*host, report)).collect(),
                outdated_gateways: self.rollout.borrow().outdated(),
                ..RestartConditions::default()
            };
            let plan = plan_restart(topology, only, &request, &conditions).ok()?;
            (!plan.needs_confirmation && stored.restart.is_none()).then_some(())?;
            let describe = |step: &RestartStep| format!("{} ({})", step.title, step.method);
            let steps: Vec<String> = plan.steps.iter().map(describe).collect();
            let summary: String = format!("Restart {}", steps.join(", "));
            self.clock.log(format_args!("Started “{summary}”."));
            let now = self.clock.wall().into();
            let order = RestartOrder::new(plan.steps, CHECK_SECONDS, DEFAULT_HIT_RATIO_POINTS, now);
            stored.enqueue_restart(MANAGED_CLUSTER, summary, order);
            Some(Commit::Quiet)
        };
        self.change(accept).await.map(drop)
    }

    /// Asks `node` what it is now, ahead of the collector.
    pub async fn probe_now(&self, node: NodeId) -> Option<ProbeAnswer> {
        let (_, incarnation) = self.clock.within(ANSWER_WAIT, self.probe(node)).await??;
        let answer: ProbeAnswer = self.answer_of(node, incarnation);
        let seen = NodeObservation { answer: Some(answer.clone()), ..NodeObservation::default() };
        self.observations.borrow_mut().insert(node, seen);
        Some(answer)
    }
}

pub async fn drive(control: &ControlProcess) {
    loop {
        let has_work = || control.database.stored.borrow().restart.as_ref().map(drop);
        control.database.commits.until(has_work).await;
        if step(control).await.is_none() {
            control.clock.sleep(RETRY).await;
        }
    }
}

/// None if there is nothing to do for the moment.
async fn step(control: &ControlProcess) -> Option<()> {
    let ControlProcess { clock, database, .. } = control;
    let reports_seen: u64 = control.reports.count();
    database.round_trip().await?;
    let operation: OperationRecord = database.stored.borrow().restart.clone()?;
    let topology = database.stored.borrow().cluster(operation.cluster_id).topology.clone();
    let order: &RestartOrder = operation.order.restart.as_deref()?;
    let step: Option<&RestartStep> = order.steps.get(order.steps_done);
    let mut inputs = RestartInputs {
        lacks_copies: lacks_copies(&control.snapshot(), topology.cluster, topology.members().len()),
        ..RestartInputs::default()
    };
    let mut is_timed: bool = step.is_none_or(|step| step.method != RestartMethod::Warm);
    loop {
        let nodes = step.iter().flat_map(|step| &step.nodes);
        inputs.agents = nodes.filter_map(|it| Some((it.id, control.agent_of(it.id)?))).collect();
        inputs.absent_gateways = control.rollout.borrow().absent(clock.now());
        inputs.now = clock.wall().into();
        match next_restart_step(&topology, &operation, &inputs)? {
            RestartNext::AwaitGateways => {
                control.refresh().await?;
                control.await_acknowledgements(control.snapshot().version).await;
                inputs.gateways_have_acknowledged = true;
            }
            RestartNext::Probe(nodes) => inputs.answers = Some(probe(control, &nodes).await),
            // Gateways report no counters here, so every second passes as one without reads.
            RestartNext::CountReads(since) => {
                database.round_trip().await?;
                let seconds: u64 = clock.unix_time().saturating_sub(since.cast_unsigned());
                inputs.reads = Some(ReadCounts { seconds, ..ReadCounts::default() });
            }
            RestartNext::Advance(RestartTransition::Hold) if !is_timed => {
                clock.sleep(clock.time_until(HOLD_AT)).await;
                is_timed = true;
            }
            RestartNext::Advance(_) => {
                return control.change(|stored| advance(control, stored, &inputs)).await.map(drop);
            }
            RestartNext::Wait(cause) => {
                if cause != operation.progress.problem {
                    show_wait(control, &operation, cause).await?;
                }
                (order.stage == RestartStage::Restarting).then_some(())?;
                let is_news = || (control.reports.count() > reports_seen).then_some(());
                clock.within(RETRY, control.reports.until(is_news)).await;
                return Some(());
            }
        }
    }
}

async fn probe(control: &ControlProcess, nodes: &[NodeId]) -> BTreeMap<NodeId, ProbeAnswer> {
    let probes = nodes.iter().map(async |id| Some((*id, control.probe_now(*id).await?)));
    join_all(probes).await.into_iter().flatten().collect()
}

/// Unless it has been paused or resumed since it was `seen`.
async fn show_wait(
    control: &ControlProcess,
    seen: &OperationRecord,
    cause: Option<String>,
) -> Option<()> {
    control.database.round_trip().await?;
    let mut stored = control.database.stored.borrow_mut();
    let progress = &mut stored.restart.as_mut()?.progress;
    if progress.attempt == seen.progress.attempt {
        cause.iter().for_each(|cause| control.clock.log(format_args!("The restart: {cause}")));
        progress.problem = cause;
    }
    Some(())
}

/// The planner decides once more, as an operator may have changed something since the reading.
fn advance(
    control: &ControlProcess,
    stored: &mut StoredCluster,
    inputs: &RestartInputs,
) -> Option<Commit> {
    let mut operation: OperationRecord = stored.restart.clone()?;
    let state = stored.edit_cluster(operation.cluster_id);
    let RestartNext::Advance(transition) = next_restart_step(&state.topology, &operation, inputs)?
    else {
        return None;
    };
    let order: &RestartOrder = operation.order.restart.as_deref()?;
    let (number, step) = (order.steps_done, order.steps.get(order.steps_done).cloned());
    let commit: Commit = state.advance_restart(&mut operation, inputs)?;
    let name: String = format!("{transition:?}");
    control.clock.log(format_args!("restart {}, step {number}: {name}", operation.id));
    let kind: &str = name.split(['(', ' ']).next().unwrap_or_default();
    control.database.count(&format!("restart transition {kind}"), 1);
    if let (RestartTransition::Resume, Some(step)) = (transition, step) {
        let unit: &str = if step.nodes.len() > 1 { "zone" } else { "node" };
        control.database.count(&format!("{} restarts of a {unit}", step.method), 1);
    }
    let runs = state.topology.nodes.iter().filter_map(|it| Some((it.id, it.process?.run)));
    for run in runs.collect::<Vec<(NodeId, u32)>>() {
        stored.ordered_by.entry(run).or_insert((operation.id, number));
    }
    if operation.phase.is_some() {
        stored.restart = Some(operation);
    } else {
        control.database.count(&format!("restart {}", operation.state), 1);
        (stored.restart, stored.last_restart) = (None, Some(operation));
    }
    Some(commit)
}
