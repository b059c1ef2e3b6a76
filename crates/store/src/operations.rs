//! Operations, as they are stored.

use std::time::Duration;

use memdeck_model::{
    names::{BucketId, ClusterId, NodeId, OperationId},
    operations::{Operation, OperationPhase},
    page::PageRequest,
    problem::Problem,
};
use memdeck_planner::operation::{OperationProgress, OperationRecord};
use sqlx::types::Json;

use crate::{Db, Result, events::NewEvent, sql};

/// Those that `$rest` chooses.
macro_rules! select_operations {
    ($db:expr, $rest:literal $(, $argument:expr)*) => {
        sql!(concat!(
            "select to_jsonb(record) from operations o join clusters c on c.id = cluster_id,
             lateral (select summary, joining, leaving, placements, keys_per_second,
                             bucket_order as bucket, restart_order as restart) asked,
             lateral (select attempt, flows, copied, checkpoint, rate, problem, paused, losses,
                             o.created_at, started_at, finished_at,
                             exists (select from operation_samples where operation_id = o.id) as has_sample) progress,
             lateral (select o.id, cluster_id, c.name as cluster, kind, state, phase, asked as order, progress) record ",
            $rest
        ) $(, $argument)*).objects::<OperationRecord>($db).await
    };
}

/// Those that change the cluster's nodes.
pub(crate) async fn running(db: &mut Db, cluster: ClusterId) -> Result<Vec<OperationRecord>> {
    select_operations!(
        db,
        "where o.cluster_id = $1 and o.state = 'running' and bucket_order is null and restart_order is null",
        cluster.0
    )
}

/// The running ones, in their order. A copy counts as its original's.
pub async fn of_bucket(db: &mut Db, bucket: BucketId) -> Result<Vec<OperationRecord>> {
    select_operations!(
        db,
        "where o.state = 'running' and bucket_order is not null
         and (bucket_order ->> 'bucket')::bigint = $1 order by o.id",
        bucket.0
    )
}

pub async fn find(db: &mut Db, id: OperationId) -> Result<OperationRecord> {
    let found = select_operations!(db, "where o.id = $1", id.0)?.pop();
    found.ok_or_else(|| Problem::not_found(format!("There is no operation {id}.")))
}

pub fn event(kind: &'static str, operation: &OperationRecord, message: String) -> NewEvent {
    NewEvent::new(kind, operation.id, message).cluster(&operation.cluster)
}

/// Those of `page`, newest first, and one more if there is one.
pub async fn page(db: &mut Db, cluster: ClusterId, page: &PageRequest) -> Result<Vec<Operation>> {
    let (below, most) = (page.below_id()?, page.size() as i64 + 1);
    let found = select_operations!(
        db,
        "where o.cluster_id = $1 and o.id < $2 order by o.id desc limit $3",
        cluster.0,
        below,
        most
    )?;
    Ok(found.into_iter().map(OperationRecord::describe).collect())
}

pub async fn set_throttle(
    db: &mut Db,
    id: OperationId,
    keys_per_second: Option<i32>,
) -> Result<()> {
    sql!("update operations set keys_per_second = $2 where id = $1", id.0, keys_per_second)
        .execute(db)
        .await
}

/// A new attempt ends the work on the last, and starts from its checkpoint.
pub async fn set_paused(db: &mut Db, id: OperationId, paused: bool) -> Result<()> {
    const SQL: &str = "
        update operations set paused = $2, attempt = attempt + 1, rate = null, problem = null
        where id = $1";
    sql!(SQL, id.0, paused).execute(db).await
}

pub(crate) async fn insert(db: &mut Db, operation: &OperationRecord) -> Result<OperationId> {
    let OperationRecord { cluster_id, kind, order, .. } = operation;
    let numbers = |nodes: &[NodeId]| -> Vec<i64> { nodes.iter().map(|node| node.0).collect() };
    let query = sql!(
        "insert into operations (cluster_id, kind, summary, joining, leaving, placements, keys_per_second)
         values ($1, $2, $3, $4, $5, $6, $7) returning id",
        cluster_id.0, kind.as_str(), &order.summary, numbers(&order.joining), numbers(&order.leaving), Json(&order.placements), order.keys_per_second
    );
    query.value(db).await.map(OperationId)
}

/// Stores all that the planner may change of an operation.
pub(crate) async fn update(
    db: &mut Db,
    id: OperationId,
    operation: &OperationRecord,
) -> Result<()> {
    let OperationRecord { state, phase, order, progress, .. } = operation;
    let query = sql!(
        "update operations
         set state = $2, phase = $3, placements = $4, attempt = $5, flows = $6, copied = $7, checkpoint = $8,
             problem = $9, started_at = $10, finished_at = $11, bucket_order = $12
         where id = $1",
        id.0, state.as_str(), phase.map(OperationPhase::as_str), Json(&order.placements), progress.attempt, Json(&progress.flows),
        progress.copied.map(Json), progress.checkpoint.as_ref().map(Json), &progress.problem, progress.started_at, progress.finished_at,
        order.bucket.map(Json)
    );
    query.execute(db).await
}

/// The clusters that have an operation running, or one whose losses have yet to be measured.
pub async fn busy_clusters(db: &mut Db) -> Result<Vec<i64>> {
    let query = sql!(
        "select cluster_id from operations where state = 'running' and bucket_order is null and restart_order is null
         union select cluster_id from operation_samples join operations on id = operation_id"
    );
    query.values(db).await
}

pub async fn refill_failed_within(db: &mut Db, cluster: ClusterId, time: Duration) -> Result<bool> {
    let query = sql!(
        "select from operations
         where cluster_id = $1 and state = 'failed' and kind = 'refill' and finished_at > now() - $2::interval",
        cluster.0, time
    );
    query.exists(db).await
}

/// Shows what an attempt waits for.
pub async fn hold_up(db: &mut Db, operation: &OperationRecord, cause: &str) -> Result<()> {
    const SQL: &str = "
        update operations set problem = $3, rate = null
        where id = $1 and attempt = $2 and problem is distinct from $3";
    sql!(SQL, operation.id.0, operation.progress.attempt, cause).execute(db).await
}

/// Stores how far an attempt has copied, and gives the throttle. None if it is no longer wanted.
pub async fn report(
    db: &mut Db,
    id: OperationId,
    progress: OperationProgress,
) -> Result<Option<Option<i32>>> {
    let OperationProgress { attempt, copied, checkpoint, problem, rate, .. } = progress;
    const SQL: &str = "
        update operations set copied = $3, checkpoint = $4, problem = $5, rate = $6
        where id = $1 and attempt = $2 returning keys_per_second";
    let query = sql!(SQL, id.0, attempt, copied.map(Json), checkpoint.map(Json), problem, rate);
    query.optional_value(db).await
}
