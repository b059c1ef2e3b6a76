//! Connecting to Postgres, and migrating it.

use std::time::Duration;

use sqlx::{
    ConnectOptions,
    migrate::{MigrateError, Migrator},
};

use crate::{
    DatabaseOptions, Db, OpenError, Result, errors::OLDEST_POSTGRES, pooler,
    query::open_connection, sql,
};

/// The longest wait for a connection, after which Postgres counts as down.
pub const CONNECT_WAIT: Duration = Duration::from_secs(2);
const FIRST_CONNECT_WAIT: Duration = Duration::from_secs(20);

pub static MIGRATIONS: Migrator = sqlx::migrate!("../../migrations");

pub fn named(options: DatabaseOptions) -> DatabaseOptions {
    // PgBouncer refuses that parameter, and since Postgres 12 floats are exact without it.
    options.extra_float_digits(None).application_name("memdeck").disable_statement_logging()
}

/// Connects, and refuses a server or a pooler that Memdeck cannot work with.
pub async fn first_connection(options: &DatabaseOptions) -> Result<Db, OpenError> {
    let mut db: Db = in_first_wait(open_connection(options)).await?;
    match db.server_version_num().map(|number| number / 10_000) {
        Some(major) if major < OLDEST_POSTGRES => Err(OpenError::OldPostgres(major)),
        _ if in_first_wait(pooler::shares_sessions(&mut db, options)).await? => {
            Err(OpenError::SharedSessions)
        }
        _ => Ok(db),
    }
}

async fn in_first_wait<T>(call: impl Future<Output = sqlx::Result<T>>) -> Result<T, OpenError> {
    tokio::time::timeout(FIRST_CONNECT_WAIT, call)
        .await
        .unwrap_or(Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into())))
        .map_err(OpenError::Connect)
}

pub async fn has_table(db: &mut Db, name: &str) -> Result<bool> {
    sql!("select to_regclass($1) is not null", name).value(db).await
}

/// Whether a control server is connected to the database.
pub async fn is_in_use(db: &mut Db) -> Result<bool> {
    let query = sql!(
        "select exists (select from pg_stat_activity
         where datname = current_database() and application_name = 'memdeck')"
    );
    query.value(db).await
}

/// The migrations that have been run, in order.
pub async fn applied_migrations(db: &mut Db) -> Result<Vec<i64>> {
    if !has_table(db, "_sqlx_migrations").await? {
        return Ok(Vec::new());
    }
    sql!("select version from _sqlx_migrations order by version").values(db).await
}

pub async fn check_not_newer(db: &mut Db) -> Result<(), OpenError> {
    let applied = applied_migrations(db).await?;
    let unknown = applied.into_iter().find(|version| !MIGRATIONS.version_exists(*version));
    unknown.map_or(Ok(()), |version| Err(OpenError::NewerDatabase(version)))
}

pub async fn check_not_older(db: &mut Db) -> Result<(), OpenError> {
    let applied = applied_migrations(db).await?;
    let missing = MIGRATIONS.iter().find(|migration| !applied.contains(&migration.version));
    missing.map_or(Ok(()), |migration| Err(OpenError::OlderDatabase(migration.version)))
}

/// Runs the migrations up to `last`, or all.
pub async fn migrate(db: &mut Db, last: Option<i64>) -> Result<(), OpenError> {
    MIGRATIONS.run_direct(last, db, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(version) => OpenError::NewerDatabase(version),
        other => OpenError::Migrate(other),
    })
}

/// The names of all that any migration creates of one `kind`, such as `table`.
pub fn created(kind: &str) -> Vec<&'static str> {
    let opening = format!("create {kind} ");
    let lines = MIGRATIONS.iter().flat_map(|migration| migration.sql.as_str().lines());
    lines.filter_map(|line| line.strip_prefix(&opening)?.split([' ', '(']).next()).collect()
}
