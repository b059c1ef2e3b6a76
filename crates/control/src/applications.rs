//! Applications.

use memdeck_model::{
    applications::{Application, MAX_NAMED_TENANTS},
    page::{Page, PageRequest},
};
use sqlx::FromRow;

use crate::{
    Actor, Control, Result, access::Permission, analytics::RecentTraffic, buckets::UsageRow,
    store::OrProblem,
};

#[derive(FromRow)]
struct ApplicationRow {
    name: String,
    tenants: Vec<String>,
    bucket_ids: Vec<i64>,
    quota_mb: i64,
    #[sqlx(flatten)]
    usage: UsageRow,
}

impl Control {
    /// The applications whose names hold `search`, by name, with the buckets that `actor` sees.
    pub async fn applications(
        &self,
        actor: &Actor,
        search: Option<&str>,
        page: &PageRequest,
    ) -> Result<Page<Application>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let rows: Vec<ApplicationRow> = sqlx::query_as(
            r#"select application collate "C" as name, array_agg(distinct t.name order by t.name) as tenants,
                      array_agg(b.id) as bucket_ids, sum(b.quota_mb)::bigint as quota_mb,
                      sum(items)::bigint as items, sum(bytes)::bigint as bytes, sum(evictions)::bigint as evictions
               from buckets b join tenants t on t.id = tenant_id left join bucket_usage on bucket_id = b.id
               where ($1::bigint is null or tenant_id = $1) and strpos(lower(application), lower($2)) > 0
                 and application collate "C" > $3
               group by 1 order by 1 limit $4"#,
        )
        .bind(actor.tenant_id())
        .bind(search.unwrap_or_default())
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(page.size() as i64 + 1)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        let ids: Vec<i64> = rows.iter().flat_map(|row| &row.bucket_ids).copied().collect();
        let traffic = RecentTraffic::read(&mut db, Some(&ids)).await?;
        let describe = |row: ApplicationRow| Application {
            name: row.name,
            tenant_count: row.tenants.len() as u32,
            tenants: row.tenants.into_iter().take(MAX_NAMED_TENANTS).collect(),
            buckets: row.bucket_ids.len() as u32,
            quota_mb: row.quota_mb as u64,
            usage: row.usage.into(),
            activity: traffic.of(&row.bucket_ids),
        };
        Ok(page.close(rows.into_iter().map(describe).collect(), |application| {
            application.name.clone()
        }))
    }
}
