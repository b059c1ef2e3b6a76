//! An operation as it is stored, and as users see it.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::{Copied, Flow, Operation, OperationKind, OperationPhase, OperationState},
};
use serde::{Deserialize, Serialize};

use crate::{losses::Losses, placement::Members};

/// What an operation is to do.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct OperationOrder {
    pub summary: String,
    pub joining: Vec<NodeId>,
    pub leaving: Vec<NodeId>,
    pub placements: Members,
    pub keys_per_second: Option<i32>,
}

/// What need not be copied again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CopyCheckpoint {
    pub stripes: Vec<usize>,
    pub copied: Copied,
    /// What was left out, for the operator.
    pub warning: Option<String>,
    /// The nodes whose keys were left out.
    #[serde(default)]
    pub uncopied: Vec<NodeId>,
}

/// How far an operation has come.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct OperationProgress {
    /// Counts returns to the queue, and pauses. Work on an earlier attempt can store nothing.
    pub attempt: i32,
    pub flows: Vec<Flow>,
    pub copied: Option<Copied>,
    pub checkpoint: Option<CopyCheckpoint>,
    pub rate: Option<f64>,
    pub problem: Option<String>,
    pub paused: bool,
    /// None if it is from before losses were measured.
    pub losses: Option<Losses>,
    /// Whether the losses of its copying have yet to be measured.
    pub has_sample: bool,
    pub created_at: DateTime<Utc>,
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct OperationRecord {
    pub id: OperationId,
    pub cluster_id: ClusterId,
    pub cluster: String,
    pub kind: OperationKind,
    pub state: OperationState,
    /// None once it has ended.
    pub phase: Option<OperationPhase>,
    pub order: OperationOrder,
    pub progress: OperationProgress,
}

impl OperationRecord {
    /// Whether the slot maps are in the middle of its move.
    pub fn is_moving(&self) -> bool {
        use OperationPhase::{Copying, Preparing, Switching};
        matches!(self.phase, Some(Preparing | Copying | Switching))
    }

    /// Whether an operator asked for it. Memdeck starts the others, to mend the cluster.
    pub fn is_planned(&self) -> bool {
        self.kind == OperationKind::Rebalance
    }

    /// Whether `node` has yet to join through it.
    pub fn brings_in(&self, node: NodeId) -> bool {
        self.order.joining.contains(&node) && self.phase != Some(OperationPhase::Finishing)
    }

    pub fn takes_out(&self, node: NodeId) -> bool {
        self.order.leaving.contains(&node)
    }

    pub fn refusal_to_cancel(&self) -> Option<&'static str> {
        match self.phase {
            None => Some("The operation has ended."),
            _ if !self.is_planned() => {
                Some("Memdeck started this operation to mend the cluster. It can be throttled.")
            }
            Some(OperationPhase::Switching | OperationPhase::Finishing) => {
                Some("The keys have moved, and gateways are turning to them.")
            }
            Some(_) => None,
        }
    }

    pub fn describe(self) -> Operation {
        let (phase, cancellable) = (self.phase, self.refusal_to_cancel().is_none());
        let so_far = self.progress;
        let copied = so_far.copied.unwrap_or_default();
        let rate = so_far.rate.filter(|_| phase == Some(OperationPhase::Copying));
        let keys_left = copied.keys_total.saturating_sub(copied.keys_done) as f64;
        let progress = match (self.state, phase) {
            (OperationState::Done, _) => 1.0,
            (_, Some(OperationPhase::Switching | OperationPhase::Finishing)) => 0.99,
            _ => (copied.keys_done as f64 / copied.keys_total.max(1) as f64).min(0.99),
        };
        let is_measured = so_far.losses.is_some() && phase.is_none() && !so_far.has_sample;
        let losses = so_far.losses.unwrap_or_default();
        Operation {
            id: self.id,
            cluster: self.cluster,
            kind: self.kind,
            summary: self.order.summary,
            state: self.state,
            phase,
            progress,
            problem: so_far.problem,
            cancellable,
            paused: so_far.paused && phase.is_some(),
            keys_per_second: self.order.keys_per_second.map(|limit| limit as u32),
            copied,
            rate,
            seconds_left: rate
                .filter(|rate| *rate > 0.0)
                .map(|rate| (keys_left / rate).ceil() as u64),
            keys_lost: losses.keys().filter(|keys| is_measured || *keys > 0),
            losses_estimated: losses.estimated,
            loss_summary: losses.summary(),
            losses: losses.buckets,
            flows: so_far.flows,
            created_at: so_far.created_at,
            started_at: so_far.started_at,
            finished_at: so_far.finished_at,
        }
    }
}
