//! Users, and the links with which they choose a password.

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    events::Severity,
    names::Secret,
    people::{INVITATION_DAYS, Invitation, Role, User, UserState},
    problem::Problem,
};
use sqlx::{Connection, FromRow};

use crate::{
    Author, DatabaseOptions, Db, Edits, NewEvent, OpenError, Result, database, errors::OrProblem,
    events, secrets, sql,
};

/// Whom a login, a token or a bucket's secret stands for.
#[derive(Clone, Debug, PartialEq, FromRow)]
pub struct Principal {
    pub name: String,
    #[sqlx(try_from = "String")]
    pub role: Role,
    pub tenant_id: Option<i64>,
    pub tenant: Option<String>,
    #[sqlx(default)]
    pub user_id: Option<i64>,
    #[sqlx(default)]
    pub single_sign_on: bool,
    /// Set for the holder of a bucket's secret, who may flush that bucket and do nothing else.
    #[sqlx(default)]
    pub bucket: Option<String>,
    /// Set for the holder of a routing token, who may serve that bucket and do nothing else.
    #[sqlx(default)]
    pub routed_bucket: Option<i64>,
}

#[derive(FromRow)]
pub struct UserRow {
    pub id: i64,
    pub name: String,
    #[sqlx(try_from = "String")]
    pub role: Role,
    pub tenant: Option<String>,
    pub disabled: bool,
    has_password: bool,
    pub single_sign_on: bool,
    logins: i64,
    last_login_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
}

impl UserRow {
    pub fn is_working_admin(&self) -> bool {
        self.role == Role::Admin && self.has_password && !self.disabled
    }

    pub fn facts(&self) -> Edits {
        let mut facts = Edits::default();
        facts.note_optional("role", None, Some(self.role));
        facts.note_optional("tenant", None, self.tenant.as_ref());
        facts
    }
}

impl From<UserRow> for User {
    fn from(row: UserRow) -> Self {
        let UserRow { name, role, tenant, single_sign_on, last_login_at, created_at, .. } = row;
        let logins = row.logins as u32;
        let state = match (row.disabled, row.has_password || single_sign_on) {
            (true, _) => UserState::Disabled,
            (false, true) => UserState::Active,
            (false, false) => UserState::Invited,
        };
        Self { name, role, tenant, state, single_sign_on, logins, last_login_at, created_at }
    }
}

pub async fn list(db: &mut Db, name: Option<&str>) -> Result<Vec<UserRow>> {
    const SQL: &str = "
        select u.id, u.name, role, t.name as tenant, disabled,
            password_hash is not null as has_password,
            (select count(*) from logins where user_id = u.id and expires_at > now()) as logins,
            sso_subject is not null as single_sign_on, last_login_at, u.created_at
        from users u left join tenants t on t.id = tenant_id
        where $1::text is null or u.name = lower($1) order by u.name";
    sql!(SQL, name).all(db).await
}

pub async fn find(db: &mut Db, name: &str) -> Result<UserRow> {
    let found = list(db, Some(name)).await?.pop();
    found.ok_or_else(|| Problem::not_found(format!("There is no user named {name}.")))
}

/// False if the name is taken.
pub async fn insert(db: &mut Db, name: &str, role: Role, tenant: Option<i64>) -> Result<bool> {
    const SQL: &str =
        "insert into users (name, role, tenant_id) values ($1, $2, $3) on conflict do nothing";
    sql!(SQL, name, role.as_str(), tenant).exists(db).await
}

/// A user who is disabled loses their link.
pub async fn update(
    db: &mut Db,
    id: i64,
    role: Role,
    tenant: Option<i64>,
    disabled: bool,
) -> Result<()> {
    const SQL: &str = "
        with voided as (delete from invitations where user_id = $1 and $4)
        update users set role = $2, tenant_id = $3, disabled = $4 where id = $1";
    sql!(SQL, id, role.as_str(), tenant, disabled).execute(db).await
}

pub async fn delete(db: &mut Db, name: &str) -> Result<()> {
    sql!("delete from users where name = $1", name).execute(db).await
}

/// Voids the user's earlier link.
pub async fn invite(db: &mut Db, user: &UserRow) -> Result<Invitation> {
    if user.single_sign_on {
        return Err(has_no_password(&user.name));
    }
    let (code, expires_at) =
        (secrets::generate(""), Utc::now() + TimeDelta::days(INVITATION_DAYS.into()));
    const SQL: &str = "
        insert into invitations values ($1, $2, $3)
        on conflict (user_id) do update
        set hash = excluded.hash, expires_at = excluded.expires_at";
    sql!(SQL, user.id, secrets::hash(&code), expires_at).execute(db).await?;
    Ok(Invitation { name: user.name.clone(), code, expires_at })
}

/// A password would let them in after their provider has stopped doing so.
pub fn has_no_password(name: &str) -> Problem {
    Problem::conflict("name", format!("{name} comes by single sign-on, and has no password."))
}

pub fn invitation_event(user: &UserRow) -> NewEvent {
    let message = format!("Made a link with which {} can choose a password.", user.name);
    NewEvent::new("user.link-issued", &user.name, message)
}

/// For whoever has the database, and has lost a password: enables the user, and gives a link.
pub async fn reset_password(
    database: DatabaseOptions,
    name: &str,
) -> Result<Invitation, OpenError> {
    let mut connection = database::first_connection(&database::named(database)).await?;
    // An upgrade is for the leader to run, as an older one may still be at work.
    if database::applied_migrations(&mut connection).await?.is_empty() {
        database::migrate(&mut connection, None).await?;
    }
    database::check_not_newer(&mut connection).await?;
    database::check_not_older(&mut connection).await?;
    let mut db = connection.begin().await.or_problem()?;
    let user = find(&mut db, name).await?;
    sql!("update users set disabled = false where id = $1", user.id).execute(&mut db).await?;
    let invitation = invite(&mut db, &user).await?;
    let event = invitation_event(&user).severity(Severity::Warning);
    events::record(&mut db, &Author::named("command line"), event).await?;
    db.commit().await.or_problem()?;
    connection.close().await.or_problem()?;
    Ok(invitation)
}

pub async fn invited(db: &mut Db, code: &Secret) -> Result<(i64, String)> {
    let query = sql!(
        "select id, name from invitations join users on id = user_id
         where hash = $1 and expires_at > now() and not disabled",
        secrets::hash(code)
    );
    let found = query.optional(db).await?;
    found.ok_or_else(|| {
        Problem::invalid("code", "This link is used up or out of date. Ask an admin for a new one.")
    })
}

pub async fn insert_admin(db: &mut Db, name: &str, password_hash: &str) -> Result<i64> {
    const SQL: &str =
        "insert into users (name, role, password_hash) values ($1, $2, $3) returning id";
    sql!(SQL, name, Role::Admin.as_str(), password_hash).value(db).await
}

/// The user whom a provider of single sign-on knows as `subject`.
pub async fn name_of_identity(db: &mut Db, issuer: &str, subject: &str) -> Result<Option<String>> {
    const SQL: &str = "select name from users where sso_issuer = $1 and sso_subject = $2";
    sql!(SQL, issuer, subject).optional_value(db).await
}

/// Gives the name, which has a number if `stem` is taken or `reserved`. `identity` is issuer and
/// subject.
pub async fn insert_identity(
    db: &mut Db,
    stem: &str,
    role: Role,
    tenant: Option<i64>,
    identity: [&str; 2],
    reserved: &str,
) -> Result<String> {
    const SQL: &str = "
        insert into users (name, role, tenant_id, sso_issuer, sso_subject)
        select free, $2, $3, $4, $5
        from generate_series(1, (select count(*) + 2 from users)) as number,
             concat($1::text, '-' || nullif(number, 1)) as free
        where free <> $6 and not exists (select from users where name = free)
        order by number limit 1 returning name";
    sql!(SQL, stem, role.as_str(), tenant, identity[0], identity[1], reserved).value(db).await
}
