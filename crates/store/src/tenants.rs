//! Tenants, with the totals of their buckets.

use chrono::{DateTime, Utc};
use memdeck_model::{problem::Problem, tenants::Tenant};

use crate::{Db, Result, sql, total_usage};

pub async fn list(db: &mut Db, name: Option<&str>) -> Result<Vec<Tenant>> {
    const SQL: &str = concat!(
        "select to_jsonb(t) || to_jsonb(b) from tenants t,
         lateral (select count(*) as buckets, coalesce(sum(quota_mb), 0) as allocated_mb, ",
        total_usage!(),
        " as usage from buckets left join bucket_usage on bucket_id = id where tenant_id = t.id) b
         where $1::text is null or t.name = $1 order by t.name"
    );
    sql!(SQL, name).objects(db).await
}

pub async fn find(db: &mut Db, name: &str) -> Result<Tenant> {
    list(db, Some(name)).await?.pop().ok_or_else(|| missing(name))
}

/// Unlike [`find`], it does not add up the tenant's buckets.
pub async fn has_quota(db: &mut Db, name: &str) -> Result<bool> {
    let query = sql!("select quota_mb is not null from tenants where name = $1", name);
    query.optional_value(db).await?.ok_or_else(|| missing(name))
}

fn missing(name: &str) -> Problem {
    Problem::not_found(format!("There is no tenant named {name}."))
}

/// To the people of the tenant `own`, no other tenant exists.
pub async fn find_for(db: &mut Db, own: Option<&str>, name: &str) -> Result<Tenant> {
    if own.is_some_and(|own| own != name) {
        return Err(missing(name));
    }
    find(db, name).await
}

/// The tenant other than `own` that has `name`, in any letter case.
pub async fn namesake(db: &mut Db, name: &str, own: &str) -> Result<Option<String>> {
    const SQL: &str = "select name from tenants where lower(name) = lower($1) and name <> $2";
    sql!(SQL, name, own).optional_value(db).await
}

/// The id, name and time of creation of the tenant `only`, or of all.
pub async fn rows(db: &mut Db, only: Option<i64>) -> Result<Vec<(i64, String, DateTime<Utc>)>> {
    const SQL: &str = "select id, name, created_at from tenants where $1::bigint is null or id = $1 order by name";
    sql!(SQL, only).all(db).await
}

pub async fn insert(db: &mut Db, name: &str, quota_mb: Option<u64>) -> Result<()> {
    const SQL: &str = "insert into tenants (name, quota_mb) values ($1, $2)";
    sql!(SQL, name, quota_mb.map(u64::cast_signed)).execute(db).await
}

pub async fn update(db: &mut Db, name: &str, new_name: &str, quota_mb: Option<u64>) -> Result<()> {
    const SQL: &str = "update tenants set name = $2, quota_mb = $3 where name = $1";
    sql!(SQL, name, new_name, quota_mb.map(u64::cast_signed)).execute(db).await
}

pub async fn first_user(db: &mut Db, name: &str) -> Result<Option<String>> {
    const SQL: &str =
        "select min(u.name) from users u join tenants t on t.id = tenant_id where t.name = $1";
    sql!(SQL, name).value(db).await
}

pub async fn delete(db: &mut Db, name: &str) -> Result<()> {
    sql!("delete from tenants where name = $1", name).execute(db).await
}

pub async fn id_of(db: &mut Db, name: &str) -> Result<Option<i64>> {
    sql!("select id from tenants where name = $1", name).optional_value(db).await
}
