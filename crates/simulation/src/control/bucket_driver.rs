//! Takes each bucket's operations through their phases, in their order.

use std::{pin::pin, time::Duration};

use futures::future::{Either, select};
use memdeck_distribution::rollout::UNANIMITY_WAIT;
use memdeck_model::{
    names::BucketId,
    operations::{BucketAction, OperationPhase},
    routing::Snapshot,
};
use memdeck_node_io::{mirror::MirrorPlan, old_keys::OldKeys};
use memdeck_planner::{
    bucket::{BucketStepInputs, next_bucket_step, outdates_copying, why_clusters_are_busy},
    cluster::{Commit, CopyOutcome, NextStep, OperationTransition},
    operation::{BucketOrder, OperationRecord},
    topology::Topology,
};

use super::{
    mover::{SimulatedMover, SimulatedWork},
    process::ControlProcess,
};

/// How long an operation that is held up waits before it looks again.
const RETRY: Duration = Duration::from_millis(250);

pub async fn drive(control: &ControlProcess, bucket: BucketId) {
    loop {
        let has_work = || control.database.stored.borrow().operations_on(bucket).next().map(drop);
        control.database.commits.until(has_work).await;
        if step(control, bucket).await.is_none() {
            control.clock.sleep(RETRY).await;
        }
    }
}

/// None if there is nothing to do for the moment.
async fn step(control: &ControlProcess, bucket: BucketId) -> Option<()> {
    control.database.round_trip().await?;
    let operation = control.database.stored.borrow().operations_on(bucket).next()?.clone();
    let order: BucketOrder = operation.order.bucket?;
    control.refresh().await?;
    let outdated: Vec<String> = control.rollout.borrow().outdated();
    let mut inputs = BucketStepInputs { outdated, ..BucketStepInputs::default() };
    if operation.phase == Some(OperationPhase::Queued) {
        let own = control.snapshot().bucket(bucket).map(|route| route.cluster);
        control.database.round_trip().await?;
        let stored = control.database.stored.borrow();
        let clusters = own.into_iter().chain([order.cluster]);
        let clusters: Vec<Topology> =
            clusters.map(|id| stored.cluster(id).topology.clone()).collect();
        inputs.busy = why_clusters_are_busy(&clusters);
    }
    loop {
        let snapshot = control.snapshot();
        inputs.now = control.clock.wall().into();
        match next_bucket_step(&operation, &snapshot, &inputs)? {
            NextStep::AwaitGateways => {
                control.await_acknowledgements(snapshot.version).await;
                let (rollout, now) = (control.rollout.borrow(), control.clock.now());
                inputs.gateways = Some(rollout.holding_up(snapshot.version, operation.kind, now));
            }
            NextStep::Copy => match work(control, &operation, order, &snapshot).await {
                None => return Some(()),
                outcome => inputs.copy = outcome,
            },
            NextStep::HoldUp(_) | NextStep::Paused => return None,
            NextStep::Advance(transition) => return advance(control, operation, transition).await,
        }
    }
}

/// None if the work is no longer wanted, or the routing that it rests on has changed.
async fn work(
    control: &ControlProcess,
    operation: &OperationRecord,
    order: BucketOrder,
    snapshot: &Snapshot,
) -> Option<CopyOutcome> {
    if order.action == BucketAction::Finish {
        let old = OldKeys::new(control.database.stored.borrow().adoption.as_ref()?);
        let work = SimulatedWork::DeleteOldKeys(old.expect("a known hashing"));
        return SimulatedMover::new(control, work).run(operation).await;
    }
    let work: SimulatedWork = match MirrorPlan::new(snapshot, snapshot.bucket(order.bucket)?) {
        Ok(plan) => SimulatedWork::FillMirror(Box::new(plan)),
        Err(cause) => return Some(CopyOutcome::Failed(cause)),
    };
    let mut version: u64 = snapshot.version;
    let routing_changes = control.rollout_changes.until(|| {
        let newer = Some(control.snapshot()).filter(|snapshot| snapshot.version > version)?;
        version = newer.version;
        outdates_copying(order, snapshot, &newer).then_some(())
    });
    let mover = SimulatedMover::new(control, work);
    match select(pin!(mover.run(operation)), pin!(routing_changes)).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right(_) => None,
    }
}

async fn advance(
    control: &ControlProcess,
    mut seen: OperationRecord,
    mut transition: OperationTransition,
) -> Option<()> {
    loop {
        let (step, salt) = (format!("{transition:?}"), control.clock.namespace());
        let change = control.change_bucket(|stored| {
            let (commit, now) = stored.edit_bucket_operation(seen.id, |state| {
                Some((state.advance(&seen, transition, salt)?, state.operation.clone()))
            })?;
            control.clock.log(format_args!("{}: {step}", now.order.summary));
            let phases = (seen.phase, now.phase);
            let starts_over =
                phases == (Some(OperationPhase::Copying), Some(OperationPhase::Queued));
            control.database.count("mirrors given up for a new routing", starts_over.into());
            seen = now;
            Some(commit)
        });
        let (Commit::Backfill, version) = change.await? else { return Some(()) };
        control.wait(UNANIMITY_WAIT, |rollout, _| rollout.released() >= version).await;
        let is_unanimous: bool = control.rollout.borrow().is_unanimous(version, &[]);
        control.database.count("mirrors that were not unanimous", (!is_unanimous).into());
        transition = OperationTransition::after_backfill(is_unanimous);
    }
}
