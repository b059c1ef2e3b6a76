//! Buckets: their settings, their secrets and what the last sweep found in them.

use chrono::{DateTime, Utc};
use memdeck_model::{
    adoption::Adoption,
    buckets::{Bucket, BucketFilter},
    copies::Copies,
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId, OperationId, Secret},
    page::PageRequest,
    problem::Problem,
    sharing::Loan,
    usage::Usage,
};
use sqlx::{FromRow, types::Json};

use crate::{
    Db, NewEvent, Result, history::activity::RecentTraffic, namespaces, placements, secrets, sql,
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

/// Null where no sweep has found anything.
#[derive(FromRow)]
pub struct UsageRow {
    items: Option<i64>,
    bytes: Option<i64>,
    evictions: Option<i64>,
    node_evictions: Option<i64>,
}

impl From<UsageRow> for Usage {
    fn from(row: UsageRow) -> Self {
        let [items, bytes, evictions, node_evictions] =
            [row.items, row.bytes, row.evictions, row.node_evictions]
                .map(|count| count.unwrap_or(0) as u64);
        Self { items, bytes, evictions, node_evictions }
    }
}

#[derive(FromRow)]
struct BucketRow {
    id: i64,
    name: String,
    tenant: String,
    cluster: String,
    application: String,
    quota_mb: i64,
    #[sqlx(try_from = "i32")]
    copies: Copies,
    #[sqlx(json)]
    limits: Limits,
    #[sqlx(try_from = "String")]
    mode: BucketMode,
    #[sqlx(flatten)]
    usage: UsageRow,
    borrowed_mb: Option<i64>,
    lent_mb: Option<i64>,
    port: Option<i32>,
    networks: Vec<String>,
    anonymous: bool,
    notifications: bool,
    coalesce_gets: bool,
    protected: bool,
    old_secret_expires_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
    adoption: Option<Json<Adoption>>,
    /// The newest that is running, and where the newest move ends.
    operation_id: Option<i64>,
    destination: Option<Json<(String, Copies)>>,
}

impl From<BucketRow> for Bucket {
    fn from(row: BucketRow) -> Self {
        let (cluster, copies) = row.destination.map_or((row.cluster, row.copies), |it| it.0);
        let [borrowed_mb, lent_mb] =
            [row.borrowed_mb, row.lent_mb].map(|mb| mb.unwrap_or(0) as u64);
        Self {
            id: BucketId(row.id),
            name: row.name,
            tenant: row.tenant,
            cluster,
            application: row.application,
            quota_mb: row.quota_mb as u64,
            copies,
            limits: row.limits,
            mode: row.mode,
            usage: row.usage.into(),
            loan: Loan { borrowed_mb, lent_mb },
            port: row.port.map(|port| port as u16),
            networks: row.networks,
            anonymous: row.anonymous,
            notifications: row.notifications,
            coalesce_gets: row.coalesce_gets,
            protected: row.protected,
            old_secret_expires_at: row.old_secret_expires_at.filter(|end| *end > Utc::now()),
            activity: None,
            adoption: row.adoption.map(|it| it.0),
            operation_id: row.operation_id.map(OperationId),
            created_at: row.created_at,
        }
    }
}

/// `$2` is the tenant that asks, who is not told of servers.
macro_rules! select_buckets {
    ($rest:literal $(, $argument:expr)*) => {
        sql!(
            concat!(
                "select b.*, t.name as tenant, c.name as cluster, items, bytes, evictions, node_evictions,
                     borrowed_mb, lent_mb,
                     (select to_jsonb(a) || case when $2::bigint is null then '{}' else '{\"servers\": []}' end::jsonb
                      from adoptions a where a.bucket_id = b.id and state <> 'finished') as adoption,
                     (select max(id) from operations where state = 'running' and bucket_order is not null
                      and b.id::text in (bucket_order ->> 'bucket', bucket_order -> 'new_bucket' ->> 0)) as operation_id,
                     (select jsonb_build_array(name, replace(bucket_order ->> 'copies', '255', 'all'))
                      from operations o join clusters on clusters.id = cluster_id
                      where state = 'running' and bucket_order is not null and bucket_order ->> 'action' = 'move'
                      and (bucket_order ->> 'bucket')::bigint = b.id order by o.id desc limit 1) as destination
                 from buckets b join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id
                 left join bucket_usage on bucket_usage.bucket_id = b.id
                 left join bucket_loans on bucket_loans.bucket_id = b.id ",
                $rest
            )
            $(, $argument)*
        )
    };
}

/// To a tenant's people, no other tenant's bucket exists.
pub async fn find(db: &mut Db, tenant: Option<i64>, name: &str) -> Result<Bucket> {
    let query = select_buckets!(
        "where b.name = $1 and ($2::bigint is null or tenant_id = $2)",
        name,
        tenant
    );
    let row: Option<BucketRow> = query.optional(db).await?;
    row.map(Bucket::from)
        .ok_or_else(|| Problem::not_found(format!("There is no bucket named {name}.")))
}

/// Those of `names` of `tenant`, or of all, in that order.
pub async fn named(db: &mut Db, tenant: Option<i64>, names: &[String]) -> Result<Vec<Bucket>> {
    let query = select_buckets!(
        "where b.name = any($1) and ($2::bigint is null or tenant_id = $2)
         order by array_position($1, b.name)",
        names,
        tenant
    );
    let rows = query.all(db).await?;
    with_traffic(db, rows).await
}

async fn with_traffic(db: &mut Db, rows: Vec<BucketRow>) -> Result<Vec<Bucket>> {
    let ids: Vec<i64> = rows.iter().map(|row| row.id).collect();
    Ok(describe(rows, &RecentTraffic::read(db, Some(&ids)).await?))
}

pub fn event(kind: &'static str, bucket: &Bucket, message: String) -> NewEvent {
    let entry = NewEvent::new(kind, &bucket.name, message).buckets(&[bucket.id.0]);
    entry.cluster(&bucket.cluster).tenant(&bucket.tenant)
}

fn describe(rows: Vec<BucketRow>, traffic: &RecentTraffic) -> Vec<Bucket> {
    rows.into_iter().map(|row| Bucket { activity: traffic.of(&[row.id]), ..row.into() }).collect()
}

/// Those of `page`, by name, and one more if there is one.
pub async fn page(
    db: &mut Db,
    tenant: Option<i64>,
    filter: &BucketFilter,
    page: &PageRequest,
) -> Result<Vec<Bucket>> {
    let rows = select_buckets!(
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
    )
    .all(db)
    .await?;
    with_traffic(db, rows).await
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
    let rows = query.all(db).await?;
    Ok(describe(rows, &traffic))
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
    let query = sql!("update buckets set anonymous = false where anonymous returning name",);
    query.optional_value(db).await
}
