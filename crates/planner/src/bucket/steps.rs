//! Which step of an operation on a bucket is next.
//!
//! Every step starts from what is stored, so a control server that was killed goes on where it was.

use chrono::{DateTime, Utc};
use memdeck_model::{
    adoption::AdoptionState::{Sharing, TakenOver},
    format,
    operations::{BucketAction, OperationPhase},
    routing::Snapshot,
};

use super::state::{adoption_state, routing_digest};
use crate::{
    cluster::{
        CopyOutcome, NextStep, OperationTransition, waiting_for_down_member, waiting_for_gateways,
    },
    operation::OperationRecord,
    topology::Topology,
};

/// What has been found out towards one step. [`next_bucket_step`] asks for what it still needs.
#[derive(Clone, Debug, Default)]
pub struct BucketStepInputs {
    pub now: DateTime<Utc>,
    /// From [`why_clusters_are_busy`], for the bucket's cluster and the operation's.
    pub busy: Option<String>,
    /// The names of the gateways that are too old to write to a mirror.
    pub outdated: Vec<String>,
    /// The names of the gateways that hold the operation up.
    pub gateways: Option<Vec<String>>,
    pub copy: Option<CopyOutcome>,
}

/// Why a copy that began now would soon have to start over, or have nowhere to go.
pub fn why_clusters_are_busy(clusters: &[Topology]) -> Option<String> {
    clusters.iter().find_map(|topology| match topology.running.first() {
        Some(operation) => Some(format!("Waiting for “{}”.", operation.order.summary)),
        None if topology.members().is_empty() => Some("Waiting for a node. Add one.".to_owned()),
        None => waiting_for_down_member(topology),
    })
}

/// For the oldest running operation of a bucket. [`NextStep::Copy`] is its work on the keys, which
/// at the end of an adoption is to delete the old ones. None if it is no such operation.
pub fn next_bucket_step(
    operation: &OperationRecord,
    snapshot: &Snapshot,
    inputs: &BucketStepInputs,
) -> Option<NextStep> {
    use {BucketAction as Action, OperationPhase as Phase, OperationTransition::*};
    let (order, phase) = operation.order.bucket.zip(operation.phase)?;
    let advance = |transition: OperationTransition| Some(NextStep::Advance(transition));
    // With the bucket gone, any step cancels the operation.
    let Some(route) = snapshot.bucket(order.bucket) else { return advance(Finish) };
    let once_clear = |step: NextStep| {
        Some(match inputs.gateways.as_deref() {
            None => NextStep::AwaitGateways,
            Some(names) => waiting_for_gateways(names).map_or(step, NextStep::HoldUp),
        })
    };
    let then = |transition: OperationTransition| once_clear(NextStep::Advance(transition));
    let is_there: bool = (route.cluster, route.copies) == (order.cluster, order.copies);
    match (phase, order.action, adoption_state(route)) {
        (Phase::Finishing, Action::Finish, _) if order.deletes_old_keys => match &inputs.copy {
            _ if operation.progress.paused => Some(NextStep::Paused),
            None => once_clear(NextStep::Copy),
            Some(CopyOutcome::Copied) => advance(Finish),
            Some(CopyOutcome::Failed(cause)) => advance(Fail(format!(
                "The link has ended, but not all old keys were deleted. {cause}"
            ))),
        },
        (Phase::Finishing, ..) => advance(Finish),
        // Handing over to a bucket that was flushed or deleted cancels the copy.
        (_, Action::Copy, _) if order.unchanged_new_bucket(snapshot).is_none() => advance(Trim),
        // No one saw whether every gateway took up the mirror at the same moment.
        (Phase::Preparing, ..) => advance(StartOver),
        (Phase::Copying, ..) if order.routing != routing_digest(snapshot, route) => {
            advance(StartOver)
        }
        _ if operation.progress.paused => Some(NextStep::Paused),
        (Phase::Queued, Action::Move, _) if is_there => advance(Finish),
        (Phase::Queued, Action::TakeOver, Some(TakenOver))
        | (Phase::Queued, Action::GoBack, Some(Sharing)) => advance(Finish),
        (Phase::Queued, Action::GoBack, Some(TakenOver)) => then(Switch),
        (Phase::Queued, Action::Finish, Some(TakenOver)) => then(Trim),
        (Phase::Queued, Action::Move | Action::Copy, None)
        | (Phase::Queued, Action::TakeOver, Some(Sharing)) => {
            match (&inputs.busy, &inputs.outdated[..]) {
                (Some(cause), _) => Some(NextStep::HoldUp(cause.clone())),
                (None, []) => then(Prepare),
                (None, names) => Some(NextStep::HoldUp(format!(
                    "Waiting for an upgrade of these gateways, which cannot move a bucket: {}.",
                    names.join(", ")
                ))),
            }
        }
        (Phase::Queued, ..) => advance(Fail("The adoption is in another state by now.".to_owned())),
        (Phase::Copying, action, _) => match (&inputs.copy, order.warm_until) {
            (None, _) => Some(NextStep::Copy),
            (Some(CopyOutcome::Failed(cause)), _) => advance(Fail(cause.clone())),
            (_, Some(end)) if inputs.now < end => Some(NextStep::HoldUp(format!(
                "An old server cannot list all its keys, so those that are read are copied for another {}.",
                format::duration((end - inputs.now).num_seconds().unsigned_abs() + 1)
            ))),
            _ => then(if action == Action::Copy { Trim } else { Switch }),
        },
        (Phase::Switching, Action::TakeOver, _) => then(Finish),
        (Phase::Switching, ..) => then(Trim),
    }
}
