//! Applications.

use memdeck_model::{
    applications::{Application, MAX_NAMED_TENANTS},
    page::{Page, PageRequest},
    problem::Problem,
};
use sqlx::{FromRow, PgConnection};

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

/// Those of `names`, in that order, each with the buckets that `actor` sees.
pub(crate) async fn named(
    db: &mut PgConnection,
    actor: &Actor,
    names: &[String],
) -> Result<Vec<Application>> {
    let query = sqlx::query_as(
        "select application as name, array_agg(distinct t.name order by t.name) as tenants,
                array_agg(b.id) as bucket_ids, sum(b.quota_mb)::bigint as quota_mb,
                sum(items)::bigint as items, sum(bytes)::bigint as bytes, sum(evictions)::bigint as evictions,
                sum(node_evictions)::bigint as node_evictions
         from buckets b join tenants t on t.id = tenant_id left join bucket_usage on bucket_id = b.id
         where application = any($1) and ($2::bigint is null or tenant_id = $2)
         group by application order by array_position($1, application)",
    );
    let rows: Vec<ApplicationRow> =
        query.bind(names).bind(actor.tenant_id()).fetch_all(&mut *db).await.or_problem()?;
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

impl Control {
    /// One application, with the buckets that `actor` sees. Without any, it does not exist.
    pub async fn application(&self, actor: &Actor, name: &str) -> Result<Application> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let found = named(&mut db, actor, &[name.to_owned()]).await?.pop();
        found.ok_or_else(|| Problem::not_found(format!("There is no application named {name}.")))
    }

    /// The applications, by name, with the buckets that `actor` sees.
    pub async fn applications(
        &self,
        actor: &Actor,
        page: &PageRequest,
    ) -> Result<Page<Application>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let names: Vec<String> = sqlx::query_scalar(
            r#"select distinct application collate "C" from buckets
               where ($1::bigint is null or tenant_id = $1) and application collate "C" > $2
               order by 1 limit $3"#,
        )
        .bind(actor.tenant_id())
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(page.size() as i64 + 1)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        let Page { items: names, next } = page.close(names, String::clone);
        Ok(Page { items: named(&mut db, actor, &names).await?, next })
    }
}
