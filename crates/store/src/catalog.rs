//! What tells whose each of a cluster's stored keys is: its buckets, and the namespaces of the past.

use memdeck_model::names::{BucketId, ClusterId};
use sqlx::FromRow;

use crate::{Db, Result, sql};

/// Data under older namespaces than these counts as unmanaged, and is left for the node to evict.
const MAX_RETIRED_NAMESPACES: i64 = 100_000;

#[derive(FromRow)]
pub struct ClusterBucket {
    #[sqlx(try_from = "i64")]
    pub id: BucketId,
    pub name: String,
    #[sqlx(try_from = "i32")]
    pub copies: u8,
    pub quota_mb: i64,
    #[sqlx(try_from = "i64")]
    pub namespace: u64,
    /// That of a flush which is still to come.
    pub next_namespace: Option<i64>,
    /// At the last sweep, copies included.
    pub items: i64,
    /// Whether it has ever been found with keys, or is too new to tell.
    pub in_use: bool,
}

/// By name.
pub async fn buckets(db: &mut Db, cluster: ClusterId) -> Result<Vec<ClusterBucket>> {
    let query = sql!(
        "select id, name, copies, quota_mb, token as namespace, next_token as next_namespace,
                coalesce(items, 0) as items,
                items is not null or created_at > now() - interval '1 minute' as in_use
         from buckets left join bucket_usage on bucket_id = id where cluster_id = $1 order by name",
        cluster.0
    );
    query.all(db).await
}

/// The copies and the namespace of each mirror in the cluster.
pub async fn mirrors(db: &mut Db, cluster: ClusterId) -> Result<Vec<(i32, i64)>> {
    const SQL: &str = "
        select m.copies, namespace # salt
        from bucket_mirrors m join buckets on id = bucket_id, unnest(array[token, next_token]) as namespace
        where m.cluster_id = $1 and namespace is not null";
    sql!(SQL, cluster.0).all(db).await
}

pub async fn retired_namespaces(db: &mut Db, cluster: ClusterId) -> Result<Vec<i64>> {
    let query = sql!(
        "select token from retired_tokens where cluster_id = $1 order by retired_at desc limit $2",
        cluster.0,
        MAX_RETIRED_NAMESPACES
    );
    query.values(db).await
}
