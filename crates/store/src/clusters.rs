//! Clusters, with the totals of their nodes and buckets.

use memdeck_model::{clusters::Cluster, names::ClusterId, problem::Problem};

use crate::{Db, Result, placements, sql};

async fn select(db: &mut Db, name: Option<&str>) -> Result<Vec<Cluster>> {
    let query = sql!(
        concat!(
            "select to_jsonb(c) || to_jsonb(n) || to_jsonb(b) from clusters c,
         lateral (select count(*) as nodes,
             count(*) filter (where (down or failed_over) and not (maintenance and placement is null)) as nodes_down,
             least(coalesce(sum(mb), 0), 1e15)::bigint as memory_mb,
             least(coalesce(sum(flash) filter (where mb is not null), 0), 1e15)::bigint as flash_mb,
             least(coalesce(sum(mb + flash) filter (where not failed_over and not leaves), 0),
                   1e15)::bigint as usable_mb
             from nodes, lateral (select
                 case when placement is not null or exists (select from operations o
                     where o.cluster_id = c.id and state = 'running' and nodes.id = any(joining))
                 then (facts ->> 'limit_bytes')::numeric / 1048576 end as mb,
                 coalesce((facts ->> 'flash_limit_bytes')::numeric / 1048576, 0) as flash,
                 exists (select from operations o where o.cluster_id = c.id and state = 'running'
                     and nodes.id = any(leaving)) as leaves) as one
             where cluster_id = c.id) n,
         lateral (select count(*) as buckets, coalesce(sum(quota_mb), 0)::bigint as allocated_mb
                  from ",
            placements!(),
            " where cluster_id = c.id and not is_extra) b
         where $1::text is null or c.name = $1 order by c.name <> 'default', c.name"
        ),
        name
    );
    query.objects(db).await
}

pub async fn all(db: &mut Db) -> Result<Vec<Cluster>> {
    select(db, None).await
}

pub async fn find(db: &mut Db, name: &str) -> Result<Cluster> {
    select(db, Some(name)).await?.pop().ok_or_else(|| missing(name))
}

/// Cheaper than [`find`], where the id is enough.
pub async fn id_of(db: &mut Db, name: &str) -> Result<ClusterId> {
    let query = sql!("select id from clusters where name = $1", name);
    query.optional_value(db).await?.map(ClusterId).ok_or_else(|| missing(name))
}

fn missing(name: &str) -> Problem {
    Problem::not_found(format!("There is no cluster named {name}."))
}

pub async fn names(db: &mut Db) -> Result<Vec<String>> {
    sql!("select name from clusters order by name <> 'default', name",).values(db).await
}

/// False if the name is taken.
pub async fn insert(db: &mut Db, name: &str) -> Result<bool> {
    sql!("insert into clusters (name) values ($1) on conflict do nothing", name).exists(db).await
}

/// The nodes of a name that is replaced stay followed, and so give way to the new name's.
pub async fn update(db: &mut Db, cluster: &Cluster) -> Result<()> {
    let query = sql!(
        "update clusters
         set discovery_port = $2, auto_failover = $3, down_after_seconds = $4, overcommit = $5,
         follows = $6, share_memory = $7,
             followed_addresses = case when $6::text is null then '{}' else followed_addresses end,
             follow_problem = case when follows = $6 then follow_problem end
         where id = $1",
        cluster.id.0,
        cluster.discovery_port.map(i32::from),
        cluster.auto_failover,
        cluster.down_after_seconds as i32,
        cluster.overcommit,
        &cluster.follows,
        cluster.share_memory
    );
    query.execute(db).await
}

pub async fn delete(db: &mut Db, id: ClusterId) -> Result<()> {
    sql!("delete from clusters where id = $1", id.0).execute(db).await
}

pub(crate) async fn name_of(db: &mut Db, id: ClusterId) -> Result<String> {
    sql!("select name from clusters where id = $1", id.0).value(db).await
}

pub async fn bucket_ids(db: &mut Db, id: ClusterId) -> Result<Vec<i64>> {
    sql!("select id from buckets where cluster_id = $1", id.0).values(db).await
}

pub async fn fails_over_by_itself(db: &mut Db, id: ClusterId) -> Result<bool> {
    sql!("select from clusters where id = $1 and auto_failover", id.0).exists(db).await
}

/// A cluster whose nodes follow a DNS name.
#[derive(sqlx::FromRow)]
pub struct Follower {
    #[sqlx(try_from = "i64")]
    pub id: ClusterId,
    pub name: String,
    pub follows: String,
    pub followed_addresses: Vec<String>,
    pub follow_problem: Option<String>,
}

pub async fn followers(db: &mut Db) -> Result<Vec<Follower>> {
    const SQL: &str = "
        select id, name, follows, followed_addresses, follow_problem from clusters
        where follows is not null";
    sql!(SQL).all(db).await
}

/// False if the cluster has stopped following that name.
pub async fn store_followed(db: &mut Db, follower: &Follower, followed: &[String]) -> Result<bool> {
    const SQL: &str = "update clusters set followed_addresses = $3 where id = $1 and follows = $2";
    sql!(SQL, follower.id.0, &follower.follows, followed).exists(db).await
}

pub async fn store_follow_problem(db: &mut Db, id: ClusterId, problem: Option<&str>) -> Result<()> {
    sql!("update clusters set follow_problem = $2 where id = $1", id.0, problem).execute(db).await
}
