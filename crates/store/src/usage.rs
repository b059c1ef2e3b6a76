//! What the last sweep found on the nodes.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::NodeId,
    usage::{ClusterUsage, NodeUsage, UsageSplit},
};
use sqlx::types::Json;

use crate::{PgConnection, Result, clusters, sql};

pub async fn of_cluster(db: &mut PgConnection, cluster: &str) -> Result<ClusterUsage> {
    type Row = (i64, Option<Json<UsageSplit>>, Option<DateTime<Utc>>, Option<String>);
    let cluster = clusters::id_of(db, cluster).await?;
    let rows: Vec<Row> =
        sql!(
        "select id, split, swept_at, u.problem from nodes left join node_usage u on node_id = id
         and not down
         where cluster_id = $1 order by id", cluster.0)
        .all(&mut *db)
        .await?;
    let describe = |(id, split, swept_at, problem): Row| NodeUsage {
        node: NodeId(id),
        split: split.map(|split| split.0),
        swept_at,
        problem,
    };
    let nodes: Vec<NodeUsage> = rows.into_iter().map(describe).collect();
    let split = nodes.iter().filter_map(|node| node.split).reduce(|mut sum, split| {
        sum.buckets += split.buckets;
        sum.garbage += split.garbage;
        sum.outside += split.outside;
        sum
    });
    Ok(ClusterUsage { split, nodes })
}
