//! Buckets and applications as the subjects of samples, findings and metrics.

use chrono::{DateTime, Utc};
use memdeck_model::{names::BucketId, problem::Problem};
use sqlx::FromRow;

use super::sums::SampleKind;
use crate::{Db, Result, sql};

/// A bucket, with what the last sweep found of it.
#[derive(FromRow)]
pub struct SweptBucket {
    #[sqlx(try_from = "i64")]
    pub id: BucketId,
    pub name: String,
    pub tenant: String,
    pub application: String,
    pub cluster: String,
    pub created_at: DateTime<Utc>,
    pub quota_mb: i64,
    pub items: i64,
    pub bytes: i64,
    pub evictions: i64,
    pub node_evictions: i64,
}

/// Those of `tenant`, or all.
pub async fn buckets(db: &mut Db, tenant: Option<i64>) -> Result<Vec<SweptBucket>> {
    const SQL: &str = "
        select b.id, b.name, t.name as tenant, application, c.name as cluster,
               b.created_at, b.quota_mb, coalesce(items, 0) as items, coalesce(bytes, 0) as bytes,
               coalesce(evictions, 0) as evictions, coalesce(node_evictions, 0) as node_evictions
        from buckets b join tenants t on t.id = tenant_id join clusters c on c.id = cluster_id
        left join bucket_usage on bucket_id = b.id
        where $1::bigint is null or tenant_id = $1 order by b.id";
    sql!(SQL, tenant).all(db).await
}

/// The subjects of one `kind` that an application's buckets have, and when the first was created.
pub async fn of_application(
    db: &mut Db,
    name: &str,
    tenant: Option<i64>,
    kind: SampleKind,
) -> Result<(Vec<i64>, DateTime<Utc>)> {
    const SQL: &str = r#"
        select array_agg(distinct subject), min(created_at)
        from buckets join bucket_subjects on bucket_id = id
        where application collate "C" = $1 and ($2::bigint is null or tenant_id = $2) and kind = $3
        group by application"#;
    let found = sql!(SQL, name, tenant, kind).optional(db).await?;
    found.ok_or_else(|| Problem::not_found(format!("There is no application named {name}.")))
}
