//! Applications: the buckets that share a label, added up.

use memdeck_model::{
    applications::{Application, MAX_NAMED_TENANTS},
    page::PageRequest,
};
use sqlx::types::Json;

use crate::{Db, Result, history::activity::RecentTraffic, sql, total_usage};

/// Those of `names`, in that order, each with the buckets of `tenant`, or of all.
pub async fn named(db: &mut Db, tenant: Option<i64>, names: &[String]) -> Result<Vec<Application>> {
    const SQL: &str = concat!(
        "select array_agg(b.id), jsonb_build_object('name', application,
             'tenants', array_agg(distinct t.name order by t.name), 'tenant_count', count(distinct t.name),
             'buckets', count(*), 'quota_mb', sum(b.quota_mb), 'usage', ",
        total_usage!(),
        ") from buckets b join tenants t on t.id = tenant_id
         left join bucket_usage on bucket_id = b.id
         where application = any($1) and ($2::bigint is null or tenant_id = $2)
         group by application order by array_position($1, application)"
    );
    let rows: Vec<(Vec<i64>, Json<Application>)> = sql!(SQL, names, tenant).all(db).await?;
    let ids: Vec<i64> = rows.iter().flat_map(|(buckets, _)| buckets).copied().collect();
    let traffic = RecentTraffic::read(db, Some(&ids)).await?;
    let describe = |(buckets, Json(mut application)): (Vec<i64>, Json<Application>)| {
        application.tenants.truncate(MAX_NAMED_TENANTS);
        Application { activity: traffic.of(&buckets), ..application }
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
