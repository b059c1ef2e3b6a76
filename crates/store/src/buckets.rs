//! Buckets: their settings, their secrets and what the last sweep found in them.

use chrono::{DateTime, Utc};
use memdeck_model::{
    buckets::{Bucket, BucketFilter},
    copies::Copies,
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId, Secret},
    page::PageRequest,
    problem::Problem,
};
use sqlx::types::Json;

use crate::{
    Db, NewEvent, Result, history::activity::RecentTraffic, namespaces, placements,
    query::SqlQuery, secrets, sql,
};

/// The bucket or cluster that has `port`, in words.
pub async fn port_owner(db: &mut Db, port: u16) -> Result<Option<String>> {
    let query = sql!(
        "select 'the bucket ' || name from buckets where port = $1
         union all select 'discovery for the cluster ' || name from clusters
         where discovery_port = $1",
        i32::from(port)
    );
    query.optional_value(db).await
}

/// `$2` is the tenant that asks, who is not told of servers. `operation_id` is the newest that is
/// running, and `cluster` and `copies` are where the newest move ends.
macro_rules! select_buckets {
    ($rest:literal $(, $argument:expr)*) => {
        sql!(
            concat!(
                "select to_jsonb(b) || jsonb_build_object(
                     'tenant', t.name, 'cluster', c.name, 'copies', replace(b.copies::text, '255', 'all'),
                     'usage', jsonb_build_object('items', coalesce(items, 0), 'bytes', coalesce(bytes, 0),
                         'evictions', coalesce(evictions, 0), 'node_evictions', coalesce(node_evictions, 0)),
                     'loan', jsonb_build_object('borrowed_mb', coalesce(borrowed_mb, 0), 'lent_mb', coalesce(lent_mb, 0)),
                     'adoption', (select to_jsonb(a) || case when $2::bigint is null then '{}' else '{\"servers\": []}' end::jsonb
                         from adoptions a where a.bucket_id = b.id and state <> 'finished'),
                     'operation_id', (select max(id) from operations where state = 'running' and bucket_order is not null
                         and b.id::text in (bucket_order ->> 'bucket', bucket_order -> 'new_bucket' ->> 0))
                 ) || coalesce(
                     (select jsonb_build_object('cluster', name, 'copies', replace(bucket_order ->> 'copies', '255', 'all'))
                      from operations o join clusters on clusters.id = cluster_id
                      where state = 'running' and bucket_order is not null and bucket_order ->> 'action' = 'move'
                      and (bucket_order ->> 'bucket')::bigint = b.id order by o.id desc limit 1), '{}'::jsonb)
                 from buckets b join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id
                 left join bucket_usage on bucket_usage.bucket_id = b.id
                 left join bucket_loans on bucket_loans.bucket_id = b.id ",
                $rest
            )
            $(, $argument)*
        )
    };
}

/// Without their `activity`.
async fn read(db: &mut Db, query: SqlQuery) -> Result<Vec<Bucket>> {
    let mut buckets: Vec<Bucket> = query.objects(db).await?;
    for bucket in &mut buckets {
        bucket.old_secret_expires_at.take_if(|end| *end <= Utc::now());
    }
    Ok(buckets)
}

async fn read_with_activity(db: &mut Db, query: SqlQuery) -> Result<Vec<Bucket>> {
    let buckets: Vec<Bucket> = read(db, query).await?;
    let ids: Vec<i64> = buckets.iter().map(|bucket| bucket.id.0).collect();
    Ok(with_activity(buckets, &RecentTraffic::read(db, Some(&ids)).await?))
}

fn with_activity(buckets: Vec<Bucket>, traffic: &RecentTraffic) -> Vec<Bucket> {
    buckets.into_iter().map(|it| Bucket { activity: traffic.of(&[it.id.0]), ..it }).collect()
}

/// To a tenant's people, no other tenant's bucket exists.
pub async fn find(db: &mut Db, tenant: Option<i64>, name: &str) -> Result<Bucket> {
    let query = select_buckets!(
        "where b.name = $1 and ($2::bigint is null or tenant_id = $2)",
        name,
        tenant
    );
    let found: Option<Bucket> = read(db, query).await?.pop();
    found.ok_or_else(|| Problem::not_found(format!("There is no bucket named {name}.")))
}

/// Those of `names` of `tenant`, or of all, in that order.
pub async fn named(db: &mut Db, tenant: Option<i64>, names: &[String]) -> Result<Vec<Bucket>> {
    let query = select_buckets!(
        "where b.name = any($1) and ($2::bigint is null or tenant_id = $2)
         order by array_position($1, b.name)",
        names,
        tenant
    );
    read_with_activity(db, query).await
}

pub fn event(kind: &'static str, bucket: &Bucket, message: String) -> NewEvent {
    let entry = NewEvent::new(kind, &bucket.name, message).buckets(&[bucket.id.0]);
    entry.cluster(&bucket.cluster).tenant(&bucket.tenant)
}

/// Those of `page`, by name, and one more if there is one.
pub async fn page(
    db: &mut Db,
    tenant: Option<i64>,
    filter: &BucketFilter,
    page: &PageRequest,
) -> Result<Vec<Bucket>> {
    let query = select_buckets!(
        r#"where b.name collate "C" > $1 and ($2::bigint is null or tenant_id = $2)
             and ($3::text is null or c.name = $3) and ($4::text is null or t.name = $4)
             and ($5::text is null or application = $5) and ($6::text is null
                 or strpos(lower(concat_ws(' ', b.name, t.name, application)), lower($6)) > 0)
           order by b.name collate "C" limit $7"#,
        page.cursor.as_deref().unwrap_or_default(),
        tenant,
        &filter.cluster,
        &filter.tenant,
        &filter.application,
        &filter.search,
        page.size() as i64 + 1
    );
    read_with_activity(db, query).await
}

pub async fn busiest(
    db: &mut Db,
    tenant: Option<i64>,
    cluster: &str,
    count: usize,
) -> Result<Vec<Bucket>> {
    let traffic = RecentTraffic::read(db, None).await?;
    let query = select_buckets!(
        "left join unnest($3::bigint[]) with ordinality as busy (id, place) on busy.id = b.id
         where c.name = $1 and ($2::bigint is null or tenant_id = $2) order by place, b.name
         limit $4",
        cluster,
        tenant,
        traffic.busiest(),
        count as i64
    );
    Ok(with_activity(read(db, query).await?, &traffic))
}

pub async fn ids_of_tenant(db: &mut Db, name: &str) -> Result<Vec<i64>> {
    sql!("select b.id from buckets b join tenants t on t.id = tenant_id where t.name = $1", name)
        .values(db)
        .await
}

/// By their tenants' names.
pub async fn ids_of_application(
    db: &mut Db,
    name: &str,
    tenant: Option<i64>,
) -> Result<Vec<(String, Vec<i64>)>> {
    let query = sql!(
        "select t.name, array_agg(b.id) from buckets b join tenants t on t.id = tenant_id
         where application = $1 and ($2::bigint is null or tenant_id = $2) group by 1 order by 1",
        name,
        tenant
    );
    query.all(db).await
}

pub async fn name_and_tenant(db: &mut Db, id: BucketId) -> Result<Option<(String, i64)>> {
    sql!("select name, tenant_id from buckets where id = $1", id.0).optional(db).await
}

/// The secret that it replaces works until `grace_ends`, or no longer.
pub async fn set_secret(
    db: &mut Db,
    id: BucketId,
    secret: &Secret,
    grace_ends: Option<DateTime<Utc>>,
) -> Result<()> {
    let query = sql!(
        "update buckets set secret_hash = $2, old_secret_expires_at = $3,
             old_secret_hash = case when $3::timestamptz is not null then secret_hash end
         where id = $1",
        id.0,
        secrets::hash(secret),
        grace_ends
    );
    query.execute(db).await
}

pub async fn revoke_old_secret(db: &mut Db, id: BucketId) -> Result<()> {
    let query = sql!(
        "update buckets set old_secret_hash = null, old_secret_expires_at = null where id = $1",
        id.0
    );
    query.execute(db).await
}

pub async fn several_have_copies(db: &mut Db, cluster: ClusterId, copies: Copies) -> Result<bool> {
    let query = sql!(
        concat!(
            "select count(*) > 1 from (select from ",
            placements!(),
            " where cluster_id = $1 and copies = $2 limit 2) as some_of_them"
        ),
        cluster.0,
        i32::from(copies.code())
    );
    query.value(db).await
}

/// The bucket that has `name`, in any letter case.
pub async fn namesake(db: &mut Db, name: &str) -> Result<Option<String>> {
    sql!("select name from buckets where lower(name) = lower($1)", name).optional_value(db).await
}

pub struct NewBucketRow<'a> {
    pub name: &'a str,
    pub cluster: &'a str,
    pub tenant: &'a str,
    pub application: &'a str,
    pub quota_mb: u64,
    pub port: Option<u16>,
    pub networks: Vec<String>,
    pub anonymous: bool,
    pub copies: Copies,
    pub limits: Limits,
    pub mode: BucketMode,
    pub notifications: bool,
    pub coalesce_gets: bool,
    pub protected: bool,
}

pub async fn insert(db: &mut Db, new: NewBucketRow<'_>, secret: &Secret) -> Result<()> {
    let query = sql!(
        "insert into buckets (name, cluster_id, tenant_id, application, quota_mb, port, networks,
             anonymous, token, secret_hash, copies, limits, mode, notifications, protected,
             coalesce_gets)
         values ($1, (select id from clusters where name = $2),
             (select id from tenants where name = $3),
             $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)",
        new.name,
        new.cluster,
        new.tenant,
        new.application,
        new.quota_mb as i64,
        new.port.map(i32::from),
        new.networks,
        new.anonymous,
        namespaces::generate(),
        secrets::hash(secret),
        i32::from(new.copies.code()),
        Json(new.limits),
        new.mode.as_str(),
        new.notifications,
        new.protected,
        new.coalesce_gets
    );
    query.execute(db).await
}

/// For a bucket that is flushed in the same change.
pub async fn place(db: &mut Db, id: BucketId, cluster: ClusterId, copies: Copies) -> Result<()> {
    const SQL: &str = "update buckets set cluster_id = $2, copies = $3 where id = $1";
    sql!(SQL, id.0, cluster.0, i32::from(copies.code())).execute(db).await
}

/// Gives a new bucket the slots of `original`'s keys, and tells its namespace.
pub async fn inherit_slots(db: &mut Db, id: BucketId, original: BucketId) -> Result<u64> {
    const SQL: &str = "
        update buckets set slot_seed = (select coalesce(slot_seed, id) from buckets where id = $2)
        where id = $1 returning token";
    sql!(SQL, id.0, original.0).value(db).await.map(i64::cast_unsigned)
}

/// All but its cluster and its copies.
pub async fn update(db: &mut Db, bucket: &Bucket) -> Result<()> {
    let query = sql!(
        "update buckets set tenant_id = (select id from tenants where name = $2),
             application = $3, quota_mb = $4, port = $5, networks = $6, anonymous = $7,
             limits = $8, mode = $9, notifications = $10, protected = $11, coalesce_gets = $12
         where id = $1",
        bucket.id.0,
        &bucket.tenant,
        &bucket.application,
        bucket.quota_mb as i64,
        bucket.port.map(i32::from),
        &bucket.networks,
        bucket.anonymous,
        Json(bucket.limits),
        bucket.mode.as_str(),
        bucket.notifications,
        bucket.protected,
        bucket.coalesce_gets
    );
    query.execute(db).await
}

pub async fn delete(db: &mut Db, id: BucketId) -> Result<()> {
    sql!("delete from buckets where id = $1", id.0).execute(db).await
}

/// Gives the name of the bucket that was the anonymous one.
pub async fn clear_anonymous(db: &mut Db) -> Result<Option<String>> {
    let query = sql!("update buckets set anonymous = false where anonymous returning name");
    query.optional_value(db).await
}
