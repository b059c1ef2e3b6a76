//! What the last sweep found on the nodes.

use memdeck_model::{
    link::BucketStats,
    names::{BucketId, ClusterId},
    usage::{ClusterUsage, NodeUsage, UsageSplit},
};
use sqlx::types::Json;

use crate::{Db, Result, clusters, history::sums::storable, sql};

pub async fn of_cluster(db: &mut Db, cluster: &str) -> Result<ClusterUsage> {
    const SQL: &str = "
        select jsonb_build_object('node', id, 'split', split, 'swept_at', swept_at, 'problem', u.problem)
        from nodes left join node_usage u on node_id = id and not down
        where cluster_id = $1 order by id";
    let cluster = clusters::id_of(db, cluster).await?;
    let nodes: Vec<NodeUsage> = sql!(SQL, cluster.0).objects(db).await?;
    let split = nodes.iter().filter_map(|node| node.split).reduce(|mut sum, split| {
        sum.buckets += split.buckets;
        sum.garbage += split.garbage;
        sum.outside += split.outside;
        sum
    });
    Ok(ClusterUsage { split, nodes })
}

/// The rows of buckets and nodes are locked against deletion, and passed over if that came first.
const STORE_BUCKETS: &str = "
    with changed as (
        select found.* from unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[])
            as found (bucket_id, items, bytes, evictions, node_evictions)
        left join bucket_usage old using (bucket_id) join buckets on id = bucket_id
        where (found.items, found.bytes, found.evictions, found.node_evictions)
              <> (coalesce(old.items, 0), coalesce(old.bytes, 0), 0, 0)
        for key share of buckets
    )
    insert into bucket_usage as old (bucket_id, items, bytes, evictions, node_evictions, changed_at)
    select *, now() from changed
    on conflict (bucket_id) do update set items = excluded.items, bytes = excluded.bytes,
        evictions = old.evictions + excluded.evictions, node_evictions = old.node_evictions + excluded.node_evictions,
        changed_at = now()";

const STORE_NODES: &str = "
    insert into node_usage
    select node_id, split, case when split is not null then now() end, found.problem
    from unnest($1::bigint[], $2::jsonb[], $3::text[]) as found (node_id, split, problem)
    join nodes on id = node_id for key share of nodes
    on conflict (node_id) do update set split = excluded.split, swept_at = excluded.swept_at, problem = excluded.problem";

/// `counts` has each bucket's items and bytes, and its new evictions for quota and by nodes.
pub async fn store_buckets(db: &mut Db, counts: &[(BucketId, [u64; 4])]) -> Result<()> {
    let ids: Vec<i64> = counts.iter().map(|(id, _)| id.0).collect();
    let column =
        |index: usize| -> Vec<i64> { counts.iter().map(|(_, it)| storable(it[index])).collect() };
    sql!(STORE_BUCKETS, ids, column(0), column(1), column(2), column(3)).execute(db).await
}

/// Their `swept_at` is set here.
pub async fn store_nodes(db: &mut Db, nodes: &[NodeUsage]) -> Result<()> {
    let ids: Vec<i64> = nodes.iter().map(|it| it.node.0).collect();
    let splits: Vec<Option<Json<UsageSplit>>> = nodes.iter().map(|it| it.split.map(Json)).collect();
    let problems: Vec<Option<&str>> = nodes.iter().map(|it| it.problem.as_deref()).collect();
    sql!(STORE_NODES, ids, splits, problems).execute(db).await
}

/// Of the buckets that have more than zeros.
pub async fn bucket_stats(db: &mut Db, cluster: ClusterId) -> Result<Vec<(BucketId, BucketStats)>> {
    let query = sql!(
        "select id, items, bytes, evictions + node_evictions
         from bucket_usage join buckets on id = bucket_id where cluster_id = $1 order by id",
        cluster.0
    );
    let buckets = query.all(db).await?.into_iter().map(|(id, items, bytes, evictions)| {
        let [items, bytes, evictions] = [items, bytes, evictions].map(i64::unsigned_abs);
        (BucketId(id), BucketStats { items, bytes, evictions })
    });
    Ok(buckets.filter(|(_, stats)| *stats != BucketStats::default()).collect())
}
