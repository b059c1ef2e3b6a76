//! Buckets: reading them here, changing them in the submodules.

mod edit;
mod flush;
mod rules;
mod secrets;

use chrono::{DateTime, Utc};
use memdeck_model::{buckets::Bucket, copies::Copies, names::BucketId, problem::Problem};
use sqlx::{FromRow, PgConnection};

use crate::{Actor, Control, Result, analytics, clusters, events::Entry, store::OrProblem};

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
    port: Option<i32>,
    networks: Vec<String>,
    anonymous: bool,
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
            port: row.port.map(|port| port as u16),
            networks: row.networks,
            anonymous: row.anonymous,
            old_secret_expires_at: row.old_secret_expires_at.filter(|end| *end > Utc::now()),
            activity: None,
            created_at: row.created_at,
        }
    }
}

macro_rules! select_buckets {
    ($rest:literal) => {
        sqlx::query_as::<_, BucketRow>(concat!(
            "select b.*, t.name as tenant, c.name as cluster from buckets b
             join tenants t on t.id = b.tenant_id join clusters c on c.id = b.cluster_id ",
            $rest
        ))
    };
}

pub(crate) async fn find(db: &mut PgConnection, name: &str) -> Result<Bucket> {
    let row =
        select_buckets!("where b.name = $1").bind(name).fetch_optional(db).await.or_problem()?;
    row.map(Bucket::from)
        .ok_or_else(|| Problem::not_found(format!("There is no bucket named {name}.")))
}

fn entry(kind: &'static str, bucket: &Bucket, message: String) -> Entry {
    Entry::new(kind, &bucket.name, message).cluster(&bucket.cluster)
}

impl Control {
    /// The buckets of one cluster or of all, by name.
    pub async fn buckets(&self, actor: &Actor, cluster: Option<&str>) -> Result<Vec<Bucket>> {
        let mut db = self.read(actor).await?;
        if let Some(cluster) = cluster {
            clusters::id_of(&mut db, cluster).await?;
        }
        let rows = select_buckets!("where $1::text is null or c.name = $1 order by b.name")
            .bind(cluster)
            .fetch_all(&mut *db)
            .await
            .or_problem()?;
        let mut buckets: Vec<Bucket> = rows.into_iter().map(Bucket::from).collect();
        analytics::add_activity(&mut db, &mut buckets).await?;
        Ok(buckets)
    }

    pub async fn bucket(&self, actor: &Actor, name: &str) -> Result<Bucket> {
        let mut db = self.read(actor).await?;
        let mut bucket = find(&mut db, name).await?;
        analytics::add_activity(&mut db, std::slice::from_mut(&mut bucket)).await?;
        Ok(bucket)
    }
}
