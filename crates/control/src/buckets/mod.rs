//! Buckets: reading them here, changing them in the submodules.

mod edit;
mod flush;
mod rules;
mod secrets;
mod tenant_queue;
mod transfer;

use chrono::{DateTime, Utc};
use memdeck_model::{
    buckets::{Bucket, BucketFilter},
    copies::Copies,
    limits::{BucketMode, Limits},
    names::BucketId,
    page::{Page, PageRequest},
    problem::Problem,
    usage::Usage,
};
use sqlx::{FromRow, PgConnection};

pub(crate) use self::{flush::new_namespace, tenant_queue::TenantQueue};
use crate::{
    Actor, Control, Result, access::Permission, analytics::RecentTraffic, clusters, events::Entry,
    store::OrProblem,
};

/// Null where no sweep has found anything.
#[derive(FromRow)]
pub(crate) struct UsageRow {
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
    port: Option<i32>,
    networks: Vec<String>,
    anonymous: bool,
    notifications: bool,
    protected: bool,
    old_secret_expires_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
}

impl From<BucketRow> for Bucket {
    fn from(row: BucketRow) -> Self {
        Self {
            id: BucketId(row.id),
            name: row.name,
            tenant: row.tenant,
            cluster: row.cluster,
            application: row.application,
            quota_mb: row.quota_mb as u64,
            copies: row.copies,
            limits: row.limits,
            mode: row.mode,
            usage: row.usage.into(),
            port: row.port.map(|port| port as u16),
            networks: row.networks,
            anonymous: row.anonymous,
            notifications: row.notifications,
            protected: row.protected,
            old_secret_expires_at: row.old_secret_expires_at.filter(|end| *end > Utc::now()),
            activity: None,
            created_at: row.created_at,
        }
    }
}

macro_rules! select_buckets {
    ($rest:literal) => {
        sqlx::query_as::<_, BucketRow>(concat!(
            "select b.*, t.name as tenant, c.name as cluster, items, bytes, evictions, node_evictions from buckets b
             join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id
             left join bucket_usage on bucket_id = b.id ",
            $rest
        ))
    };
}

/// To a tenant's people, no other tenant's bucket exists.
pub(crate) async fn find(db: &mut PgConnection, actor: &Actor, name: &str) -> Result<Bucket> {
    let query = select_buckets!("where b.name = $1 and ($2::bigint is null or tenant_id = $2)");
    let row = query.bind(name).bind(actor.tenant_id()).fetch_optional(db).await.or_problem()?;
    row.map(Bucket::from)
        .ok_or_else(|| Problem::not_found(format!("There is no bucket named {name}.")))
}

/// Those of `names` that `actor` sees, in that order.
pub(crate) async fn named(
    db: &mut PgConnection,
    actor: &Actor,
    names: &[String],
) -> Result<Vec<Bucket>> {
    let query = select_buckets!(
        "where b.name = any($1) and ($2::bigint is null or tenant_id = $2) order by array_position($1, b.name)"
    );
    let rows = query.bind(names).bind(actor.tenant_id()).fetch_all(&mut *db).await.or_problem()?;
    with_traffic(db, rows).await
}

async fn with_traffic(db: &mut PgConnection, rows: Vec<BucketRow>) -> Result<Vec<Bucket>> {
    let ids: Vec<i64> = rows.iter().map(|row| row.id).collect();
    Ok(describe(rows, &RecentTraffic::read(db, Some(&ids)).await?))
}

pub(crate) fn entry(kind: &'static str, bucket: &Bucket, message: String) -> Entry {
    let entry = Entry::new(kind, &bucket.name, message).buckets(&[bucket.id.0]);
    entry.cluster(&bucket.cluster).tenant(&bucket.tenant)
}

fn describe(rows: Vec<BucketRow>, traffic: &RecentTraffic) -> Vec<Bucket> {
    rows.into_iter().map(|row| Bucket { activity: traffic.of(&[row.id]), ..row.into() }).collect()
}

impl Control {
    /// Buckets, by name.
    pub async fn bucket_page(
        &self,
        actor: &Actor,
        filter: &BucketFilter,
        page: &PageRequest,
    ) -> Result<Page<Bucket>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        if let Some(cluster) = &filter.cluster {
            clusters::id_of(&mut db, cluster).await?;
        }
        let rows = select_buckets!(
            r#"where b.name collate "C" > $1 and ($2::bigint is null or tenant_id = $2)
                 and ($3::text is null or c.name = $3) and ($4::text is null or t.name = $4)
                 and ($5::text is null or application = $5)
                 and ($6::text is null or strpos(lower(concat_ws(' ', b.name, t.name, application)), lower($6)) > 0)
               order by b.name collate "C" limit $7"#
        )
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(actor.tenant_id())
        .bind(&filter.cluster)
        .bind(&filter.tenant)
        .bind(&filter.application)
        .bind(&filter.search)
        .bind(page.size() as i64 + 1)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        let buckets = with_traffic(&mut db, rows).await?;
        Ok(page.close(buckets, |bucket| bucket.name.clone()))
    }

    /// Up to `count` of a cluster's buckets: those with the most ops just now, then idle ones by name.
    pub async fn busiest_buckets(
        &self,
        actor: &Actor,
        cluster: &str,
        count: usize,
    ) -> Result<Vec<Bucket>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let traffic = RecentTraffic::read(&mut db, None).await?;
        let rows = select_buckets!(
            "left join unnest($3) with ordinality as busy (id, place) on busy.id = b.id
             where c.name = $1 and ($2::bigint is null or tenant_id = $2) order by place, b.name limit $4"
        )
        .bind(cluster)
        .bind(actor.tenant_id())
        .bind(traffic.busiest())
        .bind(count as i64)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        Ok(describe(rows, &traffic))
    }

    pub async fn bucket(&self, actor: &Actor, name: &str) -> Result<Bucket> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let bucket = find(&mut db, actor, name).await?;
        let id = [bucket.id.0];
        Ok(Bucket { activity: RecentTraffic::read(&mut db, Some(&id)).await?.of(&id), ..bucket })
    }
}
