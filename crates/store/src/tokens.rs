//! API tokens, and whom each stands for.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{BucketId, Secret, TokenId},
    people::{NewToken, Role, Token},
};
use sqlx::FromRow;

use crate::{Db, Principal, Result, secrets, sql};

/// Those that are not revoked.
pub async fn list(db: &mut Db) -> Result<Vec<Token>> {
    let query = sql!(
        "select to_jsonb(k) - 'hash' || jsonb_build_object('tenant', t.name, 'bucket', b.name)
         from tokens k left join tenants t on t.id = k.tenant_id
         left join buckets b on b.id = k.bucket_id
         where revoked_at is null order by k.name"
    );
    query.objects(db).await
}

/// None if the name is taken.
pub async fn insert(
    db: &mut Db,
    name: &str,
    new: &NewToken,
    (tenant, bucket): (Option<i64>, Option<i64>),
    token: &Secret,
) -> Result<Option<i64>> {
    const SQL: &str = "
        insert into tokens (name, role, hash, tenant_id, bucket_id, expires_at)
        values ($1, $2, $3, $4, $5, $6) on conflict do nothing returning id";
    let hash = secrets::hash(token);
    sql!(SQL, name, new.role.as_str(), hash, tenant, bucket, new.expires_at)
        .optional_value(db)
        .await
}

/// Gives its name, if there was such a token.
pub async fn revoke(db: &mut Db, id: TokenId) -> Result<Option<String>> {
    const SQL: &str =
        "update tokens set revoked_at = now() where id = $1 and revoked_at is null returning name";
    sql!(SQL, id.0).optional_value(db).await
}

/// Revokes a bucket's routing tokens.
pub async fn revoke_of_bucket(db: &mut Db, bucket: BucketId) -> Result<()> {
    const SQL: &str =
        "update tokens set revoked_at = now() where bucket_id = $1 and revoked_at is null";
    sql!(SQL, bucket.0).execute(db).await
}

/// The buckets whose routing clients may hold a lease.
pub async fn routed_buckets(db: &mut Db) -> Result<Vec<BucketId>> {
    const SQL: &str = "
        select distinct bucket_id from tokens where bucket_id is not null
        and coalesce(least(revoked_at, expires_at) > now() - interval '1 minute', true)";
    Ok(sql!(SQL).values(db).await?.into_iter().map(BucketId).collect())
}

/// Makes `token` the one token of `role` that comes from the environment, and takes any other role
/// that the environment gave it.
pub async fn replace_environment_token(
    db: &mut Db,
    name: &str,
    role: Role,
    token: &Secret,
) -> Result<()> {
    const DELETE: &str = "
        delete from tokens
        where from_environment and revoked_at is null and (hash = $1) <> (role = $2)";
    const INSERT: &str = "
        insert into tokens (name, role, hash, from_environment) values ($1, $2, $3, true)
        on conflict do nothing";
    let hash = secrets::hash(token);
    sql!(DELETE, &hash, role.as_str()).execute(db).await?;
    sql!(INSERT, name, role.as_str(), &hash).execute(db).await
}

/// The holder of an API token, whose use it notes, or of a bucket's secret.
pub async fn principal(db: &mut Db, token: &Secret) -> Result<Option<Principal>> {
    const SQL: &str = "
        with valid as (
            select * from tokens where hash = $1 and revoked_at is null
            and coalesce(expires_at > now(), true)
        ), used as (
            update tokens set last_used_at = now()
            where id in (select id from valid)
            and coalesce(last_used_at < now() - interval '1 minute', true)
        )
        select 'token ' || valid.name as name, role, tenant_id, t.name as tenant, null as bucket,
            bucket_id as routed_bucket
        from valid left join tenants t on t.id = tenant_id
        union all
        select 'secret of ' || b.name, 'tenant-viewer', tenant_id, t.name, b.name, null
        from buckets b join tenants t on t.id = tenant_id
        where secret_hash = $1 or (old_secret_hash = $1 and old_secret_expires_at > now())";
    sql!(SQL, secrets::hash(token)).optional(db).await
}

#[derive(FromRow)]
pub struct KnownToken {
    pub id: i64,
    pub hash: String,
    pub expires_at: Option<DateTime<Utc>>,
    #[sqlx(flatten)]
    pub principal: Principal,
}

/// Those that belong to no tenant, and are not revoked.
pub async fn with_roles(db: &mut Db, roles: &[&str]) -> Result<Vec<KnownToken>> {
    const SQL: &str = "
        select id, hash, expires_at, 'token ' || name as name, role, tenant_id, null as tenant,
            bucket_id as routed_bucket
        from tokens where revoked_at is null and tenant_id is null and role = any($1)";
    sql!(SQL, roles).all(db).await
}

pub async fn note_used(db: &mut Db, ids: &[i64]) -> Result<()> {
    const SQL: &str = "
        update tokens set last_used_at = now()
        where id = any($1) and coalesce(last_used_at < now() - interval '1 minute', true)";
    sql!(SQL, ids).execute(db).await
}
