//! Operations: changes of topology.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, OperationId},
    operations::{Operation, OperationState},
    problem::Problem,
};
use sqlx::{FromRow, PgConnection};

use crate::{Actor, Control, Result, routing, store::OrProblem};

#[derive(FromRow)]
struct OperationRow {
    cluster: String,
    summary: String,
    #[sqlx(try_from = "String")]
    state: OperationState,
    progress: f64,
    created_at: DateTime<Utc>,
    finished_at: Option<DateTime<Utc>>,
}

/// Gives the cluster's slots to its nodes as they now are. No data moves, so it is done at once.
pub(crate) async fn rebalance(
    db: &mut PgConnection,
    cluster: ClusterId,
    summary: &str,
) -> Result<OperationId> {
    routing::replan(db, cluster).await?;
    sqlx::query_scalar(
        "insert into operations (cluster_id, summary, state, progress, finished_at)
         values ($1, $2, 'done', 1, now()) returning id",
    )
    .bind(cluster.0)
    .bind(summary)
    .fetch_one(db)
    .await
    .map(OperationId)
    .or_problem()
}

impl Control {
    pub async fn operation(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        let row: Option<OperationRow> = sqlx::query_as(
            "select o.*, c.name as cluster from operations o join clusters c on c.id = cluster_id where o.id = $1",
        )
        .bind(id.0)
        .fetch_optional(&mut *self.read(actor).await?)
        .await
        .or_problem()?;
        let OperationRow { cluster, summary, state, progress, created_at, finished_at } =
            row.ok_or_else(|| Problem::not_found(format!("There is no operation {id}.")))?;
        Ok(Operation { id, cluster, summary, state, progress, created_at, finished_at })
    }
}
