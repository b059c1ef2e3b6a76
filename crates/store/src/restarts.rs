//! Restarts of managed nodes, as operations that take no turn among their cluster's.

use memdeck_model::{
    names::{ClusterId, OperationId},
    operations::OperationKind,
};
use memdeck_planner::{operation::OperationRecord, restart_order::RestartOrder};
use sqlx::types::Json;

use crate::{Db, Result, operations, sql};

/// None if the cluster has a restart running.
pub async fn enqueue(
    db: &mut Db,
    cluster: ClusterId,
    summary: &str,
    order: &RestartOrder,
) -> Result<Option<OperationId>> {
    const SQL: &str = "
        insert into operations (cluster_id, kind, summary, joining, leaving, placements, restart_order)
        values ($1, $2, $3, '{}', '{}', '{}', $4) on conflict do nothing returning id";
    let query = sql!(SQL, cluster.0, OperationKind::Rebalance.as_str(), summary, Json(order));
    Ok(query.optional_value(db).await?.map(OperationId))
}

pub async fn running(db: &mut Db) -> Result<Vec<OperationId>> {
    let query =
        sql!("select id from operations where state = 'running' and restart_order is not null");
    Ok(query.values(db).await?.into_iter().map(OperationId).collect())
}

pub async fn is_running(db: &mut Db, cluster: ClusterId) -> Result<bool> {
    const SQL: &str = "
        select from operations where cluster_id = $1 and state = 'running' and restart_order is not null";
    sql!(SQL, cluster.0).exists(db).await
}

/// Stores all that the planner may change of a restart.
pub async fn update(db: &mut Db, operation: &OperationRecord) -> Result<()> {
    let OperationRecord { id, order, progress, .. } = operation;
    operations::update(db, *id, operation).await?;
    const SQL: &str = "update operations set restart_order = $2, paused = $3 where id = $1";
    sql!(SQL, id.0, order.restart.as_ref().map(Json), progress.paused).execute(db).await
}

/// Shows what it waits for, unless it has been paused or resumed since it was read.
pub async fn show_wait(
    db: &mut Db,
    operation: &OperationRecord,
    cause: Option<&str>,
) -> Result<()> {
    const SQL: &str = "update operations set problem = $3 where id = $1 and attempt = $2";
    sql!(SQL, operation.id.0, operation.progress.attempt, cause).execute(db).await
}
