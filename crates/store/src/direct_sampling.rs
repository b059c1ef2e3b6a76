//! The nodes whose direct traffic is sampled, and what was last found.

use memdeck_model::{direct_sampling::DirectSample, names::NodeId};
use sqlx::types::Json;

use crate::{Db, Result, sql};

pub async fn nodes(db: &mut Db) -> Result<Vec<NodeId>> {
    let ids: Vec<i64> = sql!("select node_id from direct_sampling").values(db).await?;
    Ok(ids.into_iter().map(NodeId).collect())
}

/// The last sample and the problem. None while sampling is off.
pub async fn find(
    db: &mut Db,
    node: NodeId,
) -> Result<Option<(Option<DirectSample>, Option<String>)>> {
    const SQL: &str = "select sample, problem from direct_sampling where node_id = $1";
    let row: Option<(Option<Json<DirectSample>>, Option<String>)> =
        sql!(SQL, node.0).optional(db).await?;
    Ok(row.map(|(sample, problem)| (sample.map(|sample| sample.0), problem)))
}

pub async fn insert(db: &mut Db, node: NodeId) -> Result<()> {
    sql!("insert into direct_sampling (node_id) values ($1)", node.0).execute(db).await
}

pub async fn delete(db: &mut Db, node: NodeId) -> Result<()> {
    sql!("delete from direct_sampling where node_id = $1", node.0).execute(db).await
}

/// Like [`store_problem`], it does nothing once sampling is off.
pub async fn store_sample(db: &mut Db, node: NodeId, sample: DirectSample) -> Result<()> {
    const SQL: &str = "update direct_sampling set sample = $2, problem = null where node_id = $1";
    sql!(SQL, node.0, Json(sample)).execute(db).await
}

/// The last sample stays.
pub async fn store_problem(db: &mut Db, node: NodeId, problem: &str) -> Result<()> {
    const SQL: &str = "update direct_sampling set problem = $2 where node_id = $1 and problem is distinct from $2";
    sql!(SQL, node.0, problem).execute(db).await
}
