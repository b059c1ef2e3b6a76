//! An operation as it is stored, and as users see it.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{BucketId, ClusterId, NodeId, OperationId},
    operations::{
        BucketAction, Copied, Flow, Operation, OperationKind, OperationPhase, OperationState,
    },
    restarts::RestartProgress,
    routing::{BucketRoute, Snapshot},
};
use serde::{Deserialize, Serialize};

use crate::{losses::Losses, placement::Members, restart_order::RestartOrder};

/// What an operation is to do.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct OperationOrder {
    pub summary: String,
    pub joining: Vec<NodeId>,
    pub leaving: Vec<NodeId>,
    pub placements: Members,
    pub keys_per_second: Option<i32>,
    /// Set if it is about one bucket, and changes no node.
    pub bucket: Option<BucketOrder>,
    /// Set if it restarts managed nodes. Other operations move their keys, where that is needed.
    pub restart: Option<Box<RestartOrder>>,
}

/// What an operation is to do to a bucket. It is stored, so only add to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BucketOrder {
    pub action: BucketAction,
    pub bucket: BucketId,
    /// Where the mirror goes.
    pub cluster: ClusterId,
    pub copies: u8,
    /// The bucket that a copy fills, and the namespace that it was created with.
    pub new_bucket: Option<(BucketId, u64)>,
    /// For how long reads fill the mirror where a listing cannot, and when that ends.
    pub warm_seconds: u32,
    pub warm_until: Option<DateTime<Utc>>,
    pub deletes_old_keys: bool,
    /// The [`routing_digest`](crate::bucket::routing_digest) from when the mirror was added.
    pub routing: u64,
}

impl BucketOrder {
    pub fn new(action: BucketAction, bucket: BucketId, cluster: ClusterId, copies: u8) -> Self {
        Self {
            action,
            bucket,
            cluster,
            copies,
            new_bucket: None,
            warm_seconds: 0,
            warm_until: None,
            deletes_old_keys: false,
            routing: 0,
        }
    }

    /// None if a copy's new bucket has been deleted or flushed, and so must not get its keys.
    pub(crate) fn unchanged_new_bucket<'a>(
        &self,
        snapshot: &'a Snapshot,
    ) -> Option<&'a BucketRoute> {
        let (id, namespace) = self.new_bucket?;
        snapshot.bucket(id).filter(|route| route.namespaces().eq([namespace]))
    }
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
    /// All that a mirror's nodes had evicted when the copying began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evictions: Option<u64>,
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
    /// One that has yet to begin. Its cluster's name is left empty.
    pub fn queued(
        id: OperationId,
        cluster_id: ClusterId,
        kind: OperationKind,
        order: OperationOrder,
    ) -> Self {
        let (state, phase) = (OperationState::Running, Some(OperationPhase::Queued));
        let (cluster, progress) = Default::default();
        Self { id, cluster_id, cluster, kind, state, phase, order, progress }
    }

    pub(crate) fn enter(&mut self, phase: OperationPhase, now: DateTime<Utc>) {
        (self.phase, self.progress.problem) = (Some(phase), None);
        self.progress.started_at.get_or_insert(now);
    }

    /// One that is done keeps the warning that its copying left, if any, in place of `problem`.
    pub(crate) fn end(&mut self, state: OperationState, problem: Option<&str>, now: DateTime<Utc>) {
        let progress = &mut self.progress;
        let checkpoint = progress.checkpoint.as_ref().filter(|_| state == OperationState::Done);
        progress.problem =
            checkpoint.and_then(|it| it.warning.as_deref()).or(problem).map(str::to_owned);
        progress.attempt += 1;
        progress.started_at.get_or_insert(now);
        progress.finished_at = Some(now);
        (self.state, self.phase) = (state, None);
    }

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
            _ if self.order.restart.as_ref().is_some_and(|order| order.is_ending()) => {
                Some("It ends as soon as the nodes of its present step serve again.")
            }
            _ if !self.is_planned() => {
                Some("Memdeck started this operation to mend the cluster. It can be throttled.")
            }
            // The link has ended by then, but the deleting can stop.
            _ if self.order.bucket.is_some_and(|order| order.deletes_old_keys) => None,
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
        let deletes: bool = self.order.bucket.is_some_and(|order| order.deletes_old_keys);
        let working = if deletes { OperationPhase::Finishing } else { OperationPhase::Copying };
        let rate = so_far.rate.filter(|_| phase == Some(working));
        let keys_left = copied.keys_total.saturating_sub(copied.keys_done) as f64;
        let restart = self.order.restart.map(|order| order.describe());
        let part_done = |it: &RestartProgress| it.steps_done as f64 / it.steps.len().max(1) as f64;
        let progress = match (self.state, phase) {
            (OperationState::Done, _) => 1.0,
            _ if restart.is_some() => restart.iter().map(part_done).sum(),
            (_, Some(OperationPhase::Switching | OperationPhase::Finishing)) if !deletes => 0.99,
            _ => (copied.keys_done as f64 / copied.keys_total.max(1) as f64).min(0.99),
        };
        let is_measured = so_far.losses.is_some() && phase.is_none() && !so_far.has_sample;
        let losses = so_far.losses.unwrap_or_default();
        Operation {
            id: self.id,
            cluster: self.cluster,
            kind: self.kind,
            bucket_action: self.order.bucket.map(|order| order.action),
            restart,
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
