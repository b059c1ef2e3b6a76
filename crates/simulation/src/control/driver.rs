//! Takes a cluster's operations through their phases: asks the planner for the next step, and takes it.

use std::time::Duration;

use memdeck_distribution::rollout::UNANIMITY_WAIT;
use memdeck_model::names::ClusterId;
use memdeck_planner::{
    cluster::{Commit, NextStep, OperationTransition, StepInputs, next_step},
    operation::OperationRecord,
};

use super::{
    mover::{SimulatedMover, SimulatedWork},
    process::ControlProcess,
};

/// How long an operation that is held up waits before it looks again.
const RETRY: Duration = Duration::from_millis(250);

pub async fn drive(control: &ControlProcess, cluster: ClusterId) {
    loop {
        let has_work =
            || control.database.stored.borrow().cluster(cluster).topology.running.first().map(drop);
        control.database.commits.until(has_work).await;
        if step(control, cluster).await.is_none() {
            control.clock.sleep(RETRY).await;
        }
    }
}

/// None if there is nothing to do for the moment.
async fn step(control: &ControlProcess, cluster: ClusterId) -> Option<()> {
    control.database.round_trip().await?;
    let topology = control.database.stored.borrow().cluster(cluster).topology.clone();
    let (operation, mut inputs) = (topology.running.first()?, StepInputs::default());
    loop {
        let is_unwell = |node| control.failures(node) > 0;
        let away = control.fences.borrow_mut().away(control.clock.now(), is_unwell);
        inputs.away = away.into_iter().map(|node| (node, false)).collect();
        let snapshot = control.snapshot();
        match next_step(&topology, &snapshot, &inputs)? {
            NextStep::AwaitGateways => {
                control.await_acknowledgements(snapshot.version).await;
                let (rollout, now) = (control.rollout.borrow(), control.clock.now());
                inputs.gateways = Some(rollout.holding_up(snapshot.version, operation.kind, now));
            }
            NextStep::Copy => {
                let work = SimulatedWork::backfill(&control.database.stored.borrow(), cluster);
                inputs.copy = Some(SimulatedMover::new(control, work).run(operation).await?);
            }
            NextStep::HoldUp(_) | NextStep::Paused => return None,
            NextStep::Advance(transition) => return advance(control, operation, transition).await,
        }
    }
}

async fn advance(
    control: &ControlProcess,
    operation: &OperationRecord,
    transition: OperationTransition,
) -> Option<()> {
    let take = async |transition: OperationTransition| {
        let step: String = format!("{} {}: {transition:?}", operation.kind, operation.id);
        let change = control.change(|stored| {
            let commit: Commit =
                stored.edit_cluster(operation.cluster_id).advance(operation, transition)?;
            control.clock.log(format_args!("{step}"));
            Some(commit)
        });
        change.await
    };
    let excused: Vec<String> =
        control.rollout.borrow().excused(operation.kind, control.clock.now());
    if let (Commit::Backfill, version) = take(transition).await? {
        control.wait(UNANIMITY_WAIT, |rollout, _| rollout.released() >= version).await;
        let is_unanimous: bool = control.rollout.borrow().is_unanimous(version, &excused);
        control.database.count("backfills that were not unanimous", (!is_unanimous).into());
        take(OperationTransition::after_backfill(is_unanimous)).await?;
    }
    Some(())
}
