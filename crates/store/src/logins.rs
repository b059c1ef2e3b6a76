//! Browsers' logins, passwords' hashes and the code that makes the first admin.

use std::time::Duration;

use memdeck_model::names::Secret;

use crate::{Db, Principal, Result, secrets, sql};

pub async fn end_all(db: &mut Db, user: i64) -> Result<()> {
    sql!("delete from logins where user_id = $1", user).execute(db).await
}

/// Also ends the user's link, and their logins but `kept`.
pub async fn set_password(db: &mut Db, user: i64, hash: &str, kept: Option<&Secret>) -> Result<()> {
    const PASSWORD: &str = "
        with link as (delete from invitations where user_id = $1)
        update users set password_hash = $2 where id = $1";
    // A statement of its own, so that it sees a login for which the update had to wait.
    const LOGINS: &str = "delete from logins where user_id = $1 and hash is distinct from $2";
    sql!(PASSWORD, user, hash).execute(db).await?;
    sql!(LOGINS, user, kept.map(secrets::hash)).execute(db).await
}

/// Users that a token has invited do not count: the first admin must still get in.
pub async fn lacks_admin(db: &mut Db) -> Result<bool> {
    sql!("select not exists (select from users where role = 'admin' and password_hash is not null)")
        .value(db)
        .await
}

pub async fn open(db: &mut Db, user: i64, lifetime: Duration) -> Result<Secret> {
    let login = secrets::generate("");
    const SQL: &str = "
        with seen as (update users set last_login_at = now() where id = $2) insert into logins
        values ($1, $2, now() + $3)";
    sql!(SQL, secrets::hash(&login), user, lifetime).execute(db).await?;
    Ok(login)
}

pub async fn replace_setup_code(db: &mut Db, code: &Secret) -> Result<()> {
    const SQL: &str = "
        with voided as (delete from setup_codes)
        insert into setup_codes values ($1, now() + interval '1 day')";
    sql!(SQL, secrets::hash(code)).execute(db).await
}

/// Whether it was valid.
pub async fn spend_setup_code(db: &mut Db, code: &Secret) -> Result<bool> {
    const SQL: &str = "delete from setup_codes where hash = $1 and expires_at > now()";
    sql!(SQL, secrets::hash(code)).exists(db).await
}

/// Whether the user may still log in with the password that has `hash`. If so, their row is locked.
pub async fn lock_if_unchanged(db: &mut Db, user: i64, hash: &str) -> Result<bool> {
    const SQL: &str =
        "select from users where id = $1 and password_hash = $2 and not disabled for update";
    sql!(SQL, user, hash).exists(db).await
}

/// The user's id, their password's hash, and whether they are disabled.
pub async fn password_of(db: &mut Db, name: &str) -> Result<Option<(i64, Option<String>, bool)>> {
    sql!("select id, password_hash, disabled from users where name = $1", name).optional(db).await
}

pub async fn end(db: &mut Db, login: &Secret) -> Result<()> {
    sql!("delete from logins where hash = $1", secrets::hash(login)).execute(db).await
}

pub async fn principal(db: &mut Db, login: &Secret) -> Result<Option<Principal>> {
    const SQL: &str = "
        select u.name, role, tenant_id, t.name as tenant, user_id,
            sso_subject is not null as single_sign_on
        from logins join users u on u.id = user_id left join tenants t on t.id = tenant_id
        where hash = $1 and expires_at > now() and not disabled";
    sql!(SQL, secrets::hash(login)).optional(db).await
}
