//! Operations, as they are stored.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::{Copied, Flow, Operation, OperationKind, OperationPhase, OperationState},
    page::PageRequest,
    problem::Problem,
};
use memdeck_planner::placement::Members;
use serde::{Deserialize, Serialize};
use sqlx::{FromRow, types::Json};

use crate::{PgConnection, Result, events::NewEvent, losses::Losses, sql};

/// An operation as it is stored.
#[derive(FromRow)]
pub struct OperationRow {
    #[sqlx(try_from = "i64")]
    pub id: OperationId,
    #[sqlx(try_from = "i64")]
    pub cluster_id: ClusterId,
    pub cluster: String,
    #[sqlx(try_from = "String")]
    pub kind: OperationKind,
    pub summary: String,
    #[sqlx(try_from = "String")]
    pub state: OperationState,
    pub phase: Option<String>,
    pub attempt: i32,
    pub joining: Vec<i64>,
    pub leaving: Vec<i64>,
    #[sqlx(json)]
    pub placements: Members,
    pub keys_per_second: Option<i32>,
    #[sqlx(json)]
    pub flows: Vec<Flow>,
    pub copied: Option<Json<Copied>>,
    pub checkpoint: Option<Json<Checkpoint>>,
    pub rate: Option<f64>,
    pub problem: Option<String>,
    pub paused: bool,
    /// None if it is from before losses were measured.
    pub losses: Option<Json<Losses>>,
    /// Whether the losses of its copying have yet to be measured.
    pub has_sample: bool,
    pub created_at: DateTime<Utc>,
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
}

impl OperationRow {
    pub fn phase(&self) -> Option<OperationPhase> {
        self.phase.as_deref().and_then(|phase| phase.parse().ok())
    }

    /// Whether the slot maps are in the middle of its move.
    pub fn is_moving(&self) -> bool {
        use OperationPhase::{Copying, Preparing, Switching};
        matches!(self.phase(), Some(Preparing | Copying | Switching))
    }

    /// Whether `node` has yet to join through it.
    pub fn brings_in(&self, node: NodeId) -> bool {
        self.joining.contains(&node.0) && self.phase() != Some(OperationPhase::Finishing)
    }

    pub fn takes_out(&self, node: NodeId) -> bool {
        self.leaving.contains(&node.0)
    }

    pub fn refusal_to_cancel(&self) -> Option<&'static str> {
        match self.phase() {
            None => Some("The operation has ended."),
            _ if self.kind != OperationKind::Rebalance => {
                Some("Memdeck started this operation to mend the cluster. It can be throttled.")
            }
            Some(OperationPhase::Switching | OperationPhase::Finishing) => {
                Some("The keys have moved, and gateways are turning to them.")
            }
            Some(_) => None,
        }
    }

    pub fn entry(&self, kind: &'static str, message: String) -> NewEvent {
        NewEvent::new(kind, self.id, message).cluster(&self.cluster)
    }

    pub fn describe(self) -> Operation {
        let (phase, cancellable) = (self.phase(), self.refusal_to_cancel().is_none());
        let copied = self.copied.map(|copied| copied.0).unwrap_or_default();
        let rate = self.rate.filter(|_| phase == Some(OperationPhase::Copying));
        let keys_left = copied.keys_total.saturating_sub(copied.keys_done) as f64;
        let progress = match (self.state, phase) {
            (OperationState::Done, _) => 1.0,
            (_, Some(OperationPhase::Switching | OperationPhase::Finishing)) => 0.99,
            _ => (copied.keys_done as f64 / copied.keys_total.max(1) as f64).min(0.99),
        };
        let is_measured = self.losses.is_some() && phase.is_none() && !self.has_sample;
        let losses = self.losses.map(|losses| losses.0).unwrap_or_default();
        Operation {
            id: self.id,
            cluster: self.cluster,
            kind: self.kind,
            summary: self.summary,
            state: self.state,
            phase,
            progress,
            problem: self.problem,
            cancellable,
            paused: self.paused && phase.is_some(),
            keys_per_second: self.keys_per_second.map(|limit| limit as u32),
            copied,
            rate,
            seconds_left: rate
                .filter(|rate| *rate > 0.0)
                .map(|rate| (keys_left / rate).ceil() as u64),
            keys_lost: losses.keys().filter(|keys| is_measured || *keys > 0),
            losses_estimated: losses.estimated,
            loss_summary: losses.summary(),
            losses: losses.buckets,
            flows: self.flows,
            created_at: self.created_at,
            started_at: self.started_at,
            finished_at: self.finished_at,
        }
    }
}

macro_rules! select_operations {
    ($rest:literal $(, $argument:expr)* $(,)?) => {
        sql!(concat!(
            "select o.*, c.name as cluster,
                    exists (select from operation_samples where operation_id = o.id) as has_sample
             from operations o join clusters c on c.id = cluster_id ",
            $rest
        ) $(, $argument)*)
    };
}

/// In the order in which they are carried out: the one that has begun, then those that mend the
/// cluster, then planned ones.
pub async fn running(db: &mut PgConnection, cluster: ClusterId) -> Result<Vec<OperationRow>> {
    select_operations!(
        "where cluster_id = $1 and state = 'running'
         order by phase = 'queued', kind = 'rebalance', o.id",
        cluster.0
    )
    .all(db)
    .await
}

pub async fn find(db: &mut PgConnection, id: OperationId) -> Result<OperationRow> {
    let row = select_operations!("where o.id = $1", id.0).optional(db).await?;
    row.ok_or_else(|| Problem::not_found(format!("There is no operation {id}.")))
}

/// What need not be copied again.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub stripes: Vec<usize>,
    pub copied: Copied,
    /// What was left out, for the operator.
    pub warning: Option<String>,
    /// The nodes whose keys were left out.
    #[serde(default)]
    pub uncopied: Vec<NodeId>,
}

/// Those of `page`, newest first, and one more if there is one.
pub async fn page(
    db: &mut PgConnection,
    cluster: ClusterId,
    page: &PageRequest,
) -> Result<Vec<Operation>> {
    let query = select_operations!(
        "where cluster_id = $1 and o.id < $2 order by o.id desc limit $3",
        cluster.0,
        page.below_id()?,
        page.size() as i64 + 1
    );
    Ok(query.all(db).await?.into_iter().map(OperationRow::describe).collect())
}

pub async fn set_throttle(
    db: &mut PgConnection,
    id: OperationId,
    keys_per_second: Option<i32>,
) -> Result<()> {
    sql!("update operations set keys_per_second = $2 where id = $1", id.0, keys_per_second)
        .execute(db)
        .await
}

/// A new attempt ends the work on the last, and starts from its checkpoint.
pub async fn set_paused(db: &mut PgConnection, id: OperationId, paused: bool) -> Result<()> {
    sql!(
        "update operations set paused = $2, attempt = attempt + 1, rate = null, problem = null
         where id = $1",
        id.0,
        paused
    )
    .execute(db)
    .await
}
