//! Applications: the buckets that share a label, added up.

use memdeck_model::{
    applications::{Application, MAX_NAMED_TENANTS},
    page::PageRequest,
};
use sqlx::FromRow;

use crate::{Db, Result, buckets::UsageRow, history::activity::RecentTraffic, sql};

#[derive(FromRow)]
struct ApplicationRow {
    name: String,
    tenants: Vec<String>,
    bucket_ids: Vec<i64>,
    quota_mb: i64,
    #[sqlx(flatten)]
    usage: UsageRow,
}

/// Those of `names`, in that order, each with the buckets of `tenant`, or of all.
pub async fn named(db: &mut Db, tenant: Option<i64>, names: &[String]) -> Result<Vec<Application>> {
    let query = sql!(
        "select application as name, array_agg(distinct t.name order by t.name) as tenants,
             array_agg(b.id) as bucket_ids, sum(b.quota_mb)::bigint as quota_mb,
             sum(items)::bigint as items, sum(bytes)::bigint as bytes,
             sum(evictions)::bigint as evictions, sum(node_evictions)::bigint as node_evictions
         from buckets b join tenants t on t.id = tenant_id
         left join bucket_usage on bucket_id = b.id
         where application = any($1) and ($2::bigint is null or tenant_id = $2)
         group by application order by array_position($1, application)",
        names,
        tenant
    );
    let rows: Vec<ApplicationRow> = query.all(db).await?;
    let ids: Vec<i64> = rows.iter().flat_map(|row| &row.bucket_ids).copied().collect();
    let traffic = RecentTraffic::read(db, Some(&ids)).await?;
    let describe = |row: ApplicationRow| Application {
        name: row.name,
        tenant_count: row.tenants.len() as u32,
        tenants: row.tenants.into_iter().take(MAX_NAMED_TENANTS).collect(),
        buckets: row.bucket_ids.len() as u32,
        quota_mb: row.quota_mb as u64,
        usage: row.usage.into(),
        activity: traffic.of(&row.bucket_ids),
    };
    Ok(rows.into_iter().map(describe).collect())
}

/// Those of `page`, and one more if there is one.
pub async fn names(db: &mut Db, tenant: Option<i64>, page: &PageRequest) -> Result<Vec<String>> {
    let query = sql!(
        r#"select distinct application collate "C" from buckets
         where ($1::bigint is null or tenant_id = $1) and application collate "C" > $2
         order by 1 limit $3"#,
        tenant,
        page.cursor.as_deref().unwrap_or_default(),
        page.size() as i64 + 1
    );
    query.values(db).await
}
