//! Operations: reading and steering them here; asking for one, and carrying one out, in the
//! submodules.

mod driver;
mod dry_run;
mod pause;
mod preview;
mod request;
pub(crate) mod topology;

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::{
        Copied, Flow, KEYS_PER_SECOND, Operation, OperationKind, OperationPhase, OperationState,
        Throttle,
    },
    page::{Page, PageRequest},
    problem::{Problem, in_range},
};
use sqlx::{FromRow, PgConnection, types::Json};

pub(crate) use self::dry_run::finish_without_copying;
use crate::{
    Actor, Control, Result, clusters,
    events::{Edits, Entry},
    losses::Losses,
    moving::Checkpoint,
    routing::Members,
    store::OrProblem,
};

/// An operation as it is stored.
#[derive(FromRow)]
pub(crate) struct OperationRow {
    #[sqlx(try_from = "i64")]
    pub id: OperationId,
    #[sqlx(try_from = "i64")]
    pub cluster_id: ClusterId,
    cluster: String,
    #[sqlx(try_from = "String")]
    pub kind: OperationKind,
    summary: String,
    #[sqlx(try_from = "String")]
    state: OperationState,
    phase: Option<String>,
    pub attempt: i32,
    joining: Vec<i64>,
    leaving: Vec<i64>,
    #[sqlx(json)]
    placements: Members,
    pub keys_per_second: Option<i32>,
    #[sqlx(json)]
    flows: Vec<Flow>,
    pub copied: Option<Json<Copied>>,
    pub checkpoint: Option<Json<Checkpoint>>,
    rate: Option<f64>,
    problem: Option<String>,
    paused: bool,
    /// None if it is from before losses were measured.
    losses: Option<Json<Losses>>,
    /// Whether the losses of its copying have yet to be measured.
    has_sample: bool,
    created_at: DateTime<Utc>,
    started_at: Option<DateTime<Utc>>,
    finished_at: Option<DateTime<Utc>>,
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

    fn refusal_to_cancel(&self) -> Option<&'static str> {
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

    fn entry(&self, kind: &'static str, message: String) -> Entry {
        Entry::new(kind, self.id, message).cluster(&self.cluster)
    }

    fn describe(self) -> Operation {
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
    ($rest:literal) => {
        sqlx::query_as::<_, OperationRow>(concat!(
            "select o.*, c.name as cluster,
                    exists (select from operation_samples where operation_id = o.id) as has_sample
             from operations o join clusters c on c.id = cluster_id ",
            $rest
        ))
    };
}

/// In the order in which they are carried out: the one that has begun, then those that mend the
/// cluster, then planned ones.
async fn running(db: &mut PgConnection, cluster: ClusterId) -> Result<Vec<OperationRow>> {
    let query = select_operations!(
        "where cluster_id = $1 and state = 'running'
         order by phase = 'queued', kind = 'rebalance', o.id"
    );
    query.bind(cluster.0).fetch_all(db).await.or_problem()
}

async fn find(db: &mut PgConnection, id: OperationId) -> Result<OperationRow> {
    let row = select_operations!("where o.id = $1").bind(id.0).fetch_optional(db).await;
    row.or_problem()?.ok_or_else(|| Problem::not_found(format!("There is no operation {id}.")))
}

fn parse_throttle(keys_per_second: Option<i64>) -> Result<Option<i32>> {
    let parse = |limit: i64| in_range("keys_per_second", limit, KEYS_PER_SECOND);
    Ok(keys_per_second.map(parse).transpose()?.map(|limit| limit as i32))
}

impl Control {
    /// A cluster's operations, newest first.
    pub async fn operations(
        &self,
        actor: &Actor,
        cluster: &str,
        page: &PageRequest,
    ) -> Result<Page<Operation>> {
        let mut db = self.read(actor).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let rows =
            select_operations!("where cluster_id = $1 and o.id < $2 order by o.id desc limit $3")
                .bind(cluster.0)
                .bind(page.below_id()?)
                .bind(page.size() as i64 + 1)
                .fetch_all(&mut *db)
                .await
                .or_problem()?;
        let operations: Vec<Operation> = rows.into_iter().map(OperationRow::describe).collect();
        Ok(page.close(operations, |operation| operation.id.to_string()))
    }

    pub async fn operation(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        Ok(find(&mut *self.read(actor).await?, id).await?.describe())
    }

    pub async fn throttle_operation(
        &self,
        actor: &Actor,
        id: OperationId,
        throttle: Throttle,
    ) -> Result<Operation> {
        let mut change = self.change(actor).await?;
        let limit = parse_throttle(throttle.keys_per_second)?;
        let operation = find(change.db(), id).await?;
        if operation.state != OperationState::Running {
            return Err(Problem::conflict("keys_per_second", "The operation has ended."));
        }
        let query = sqlx::query("update operations set keys_per_second = $2 where id = $1");
        query.bind(id.0).bind(limit).execute(change.db()).await.or_problem()?;
        let message = match limit {
            Some(limit) => {
                let keys = memdeck_model::format::plural(limit as usize, "key");
                format!("Throttled “{}” to {keys} a second.", operation.summary)
            }
            None => format!("Lifted the throttle of “{}”.", operation.summary),
        };
        let mut edits = Edits::default();
        edits.note_optional("keys a second", operation.keys_per_second, limit);
        change.log(operation.entry("operation.throttled", message).edits(edits)).await?;
        change.commit().await?;
        self.operation(actor, id).await
    }

    /// Leaves the cluster as it was before the operation was asked for.
    pub async fn cancel_operation(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        let mut change = self.change(actor).await?;
        let operation = find(change.db(), id).await?;
        if let Some(refusal) = operation.refusal_to_cancel() {
            return Err(Problem::conflict("state", format!("It cannot be cancelled. {refusal}")));
        }
        topology::abandon(&mut change, &operation, None).await?;
        change.apply().await?;
        self.operation(actor, id).await
    }
}
