//! The connection to Postgres, and the transaction that every change runs in.

use std::time::Duration;

use memdeck_model::{
    gateways::Applied,
    problem::{Problem, ProblemKind},
};
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool, Postgres, Transaction,
    migrate::{MigrateError, Migrator},
    pool::PoolConnection,
    postgres::PgPoolOptions,
};

use crate::{
    Actor, Control, DatabaseOptions, OpenError, Result, Term,
    access::Permission,
    consoles,
    events::{self, Entry},
    routing,
};

/// The longest wait for a connection, after which Postgres counts as down.
pub(crate) const CONNECT_WAIT: Duration = Duration::from_secs(2);
const FIRST_CONNECT_WAIT: Duration = Duration::from_secs(20);
const MAX_CONNECTIONS: u32 = 12;
/// One each for the health worker, the fencing of writes and the fencing of nodes.
const FAILOVER_CONNECTIONS: u32 = 3;
/// No statement runs longer, and no abandoned transaction holds its locks longer. JIT compiling
/// costs the queries here more than it saves.
const SESSION: &str =
    "set statement_timeout = '15s'; set idle_in_transaction_session_timeout = '15s'; set jit = off";

pub(crate) static MIGRATIONS: Migrator = sqlx::migrate!("../../migrations");

pub(crate) fn named(options: DatabaseOptions) -> DatabaseOptions {
    // PgBouncer refuses that parameter, and since Postgres 12 floats are exact without it.
    options.extra_float_digits(None).application_name("memdeck").disable_statement_logging()
}

/// Connects, and refuses a server or a pooler that Memdeck cannot work with.
pub(crate) async fn first_connection(options: &DatabaseOptions) -> Result<PgConnection, OpenError> {
    let mut db: PgConnection = in_first_wait(options.connect()).await?;
    match db.server_version_num().map(|number| number / 10_000) {
        Some(major) if major < crate::OLDEST_POSTGRES => Err(OpenError::OldPostgres(major)),
        _ if in_first_wait(consoles::shares_sessions(&mut db, options)).await? => {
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

pub(crate) async fn has_table(db: &mut PgConnection, name: &str) -> Result<bool> {
    let query = sqlx::query_scalar("select to_regclass($1) is not null").bind(name);
    query.fetch_one(db).await.or_problem()
}

/// Whether a console is connected to the database.
pub(crate) async fn is_in_use(db: &mut PgConnection) -> Result<bool> {
    let query = sqlx::query_scalar(
        "select exists (select from pg_stat_activity
                        where datname = current_database() and application_name = 'memdeck')",
    );
    query.fetch_one(db).await.or_problem()
}

/// The migrations that have been run, in order.
pub(crate) async fn applied_migrations(db: &mut PgConnection) -> Result<Vec<i64>> {
    if !has_table(db, "_sqlx_migrations").await? {
        return Ok(Vec::new());
    }
    let query = sqlx::query_scalar("select version from _sqlx_migrations order by version");
    query.fetch_all(db).await.or_problem()
}

pub(crate) async fn check_not_newer(db: &mut PgConnection) -> Result<(), OpenError> {
    let applied = applied_migrations(db).await?;
    let unknown = applied.into_iter().find(|version| !MIGRATIONS.version_exists(*version));
    unknown.map_or(Ok(()), |version| Err(OpenError::NewerDatabase(version)))
}

pub(crate) async fn check_not_older(db: &mut PgConnection) -> Result<(), OpenError> {
    let applied = applied_migrations(db).await?;
    let missing = MIGRATIONS.iter().find(|migration| !applied.contains(&migration.version));
    missing.map_or(Ok(()), |migration| Err(OpenError::OlderDatabase(migration.version)))
}

/// Runs the migrations up to `last`, or all.
pub(crate) async fn migrate(db: &mut PgConnection, last: Option<i64>) -> Result<(), OpenError> {
    MIGRATIONS.run_direct(last, db, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(version) => OpenError::NewerDatabase(version),
        other => OpenError::Migrate(other),
    })
}

/// Shuts earlier leaders out, migrates, and gives connections that work only during `term`.
pub(crate) async fn connect(options: DatabaseOptions, term: &Term) -> Result<PgPool, OpenError> {
    let options = named(options);
    let mut first = first_connection(&options).await?;
    term.admit(&mut first).await.map_err(OpenError::Connect)?;
    consoles::end_sessions_before(&mut first, term.number()).await.map_err(OpenError::Connect)?;
    migrate(&mut first, None).await?;
    first.close().await.map_err(OpenError::Connect)?;
    Ok(pool(options, term, MAX_CONNECTIONS))
}

/// It connects when it is first used, which must be after [`connect`].
pub(crate) fn failover_pool(options: DatabaseOptions, term: &Term) -> PgPool {
    pool(named(options), term, FAILOVER_CONNECTIONS)
}

fn pool(options: DatabaseOptions, term: &Term, connections: u32) -> PgPool {
    let term = term.clone();
    PgPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(CONNECT_WAIT)
        .after_connect(move |db, _| {
            let term = term.clone();
            Box::pin(async move {
                sqlx::raw_sql(SESSION).execute(&mut *db).await?;
                term.admit(db).await
            })
        })
        .connect_lazy_with(options)
}

/// Turns a database error into a problem that is safe to show.
pub(crate) trait OrProblem<T> {
    fn or_problem(self) -> Result<T>;
}

impl<T> OrProblem<T> for Result<T, sqlx::Error> {
    fn or_problem(self) -> Result<T> {
        self.map_err(problem)
    }
}

/// For a Postgres that does not answer. Its full disk is named, if this console can see it.
pub(crate) fn unavailable() -> Problem {
    if crate::disk::postgres_disk_is_full() {
        return disk_full();
    }
    let message = "Postgres is not answering, so the console can show and change nothing. \
                   Cache traffic goes on.";
    Problem::new(ProblemKind::Unavailable, message)
}

fn disk_full() -> Problem {
    let message = "The disk that holds the database is full, so Postgres cannot write. Make room \
                   there. Cache traffic goes on.";
    Problem::new(ProblemKind::Unavailable, message)
}

/// Why a simple write failed, in Postgres's own words if it gave any, such as that it is read-only.
pub(crate) fn outage_cause(error: sqlx::Error) -> Problem {
    match error.as_database_error().filter(|_| !crate::disk::postgres_disk_is_full()) {
        Some(cause) => {
            Problem::new(ProblemKind::Unavailable, format!("Postgres says: {}.", cause.message()))
        }
        None => unavailable(),
    }
}

fn problem(error: sqlx::Error) -> Problem {
    use sqlx::Error::{Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls};
    let code = match &error {
        Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed => return unavailable(),
        Database(cause) => cause.code().unwrap_or_default().into_owned(),
        _ => String::new(),
    };
    match code.get(..2) {
        _ if code == "53100" => disk_full(),
        // Connection lost, out of resources, shutting down or timed out.
        Some("08" | "53" | "57") => unavailable(),
        _ if code == "22021" || code == "22P05" => {
            Problem::new(ProblemKind::Invalid, "Text cannot hold a NUL character.")
        }
        _ => internal(error),
    }
}

/// Logs a fault of ours, and gives a problem that reveals nothing of it.
pub(crate) fn internal(error: impl std::fmt::Display) -> Problem {
    tracing::error!(%error, "internal error");
    Problem::new(ProblemKind::Internal, "Memdeck failed; its log has the cause.")
}

/// A transaction that changes the configuration. Only one is open at a time, so what it has
/// checked, such as a quota's room, still holds when it commits.
pub(crate) struct Change<'a> {
    control: &'a Control,
    actor: &'a Actor,
    transaction: Transaction<'static, Postgres>,
}

impl Control {
    /// Authorizes `actor` to look at the whole installation, and gives a connection.
    pub(crate) async fn read(&self, actor: &Actor) -> Result<PoolConnection<Postgres>> {
        self.read_with(actor, Permission::View).await
    }

    pub(crate) async fn read_with(
        &self,
        actor: &Actor,
        permission: Permission,
    ) -> Result<PoolConnection<Postgres>> {
        actor.require(permission)?;
        self.0.pool.acquire().await.or_problem()
    }

    /// A transaction that sees one moment, and changes nothing.
    pub(crate) async fn view(&self) -> Result<Transaction<'static, Postgres>> {
        if self.is_dry_run() {
            // All of it is one such transaction already.
            return self.0.pool.begin().await.or_problem();
        }
        self.0.pool.begin_with("begin isolation level repeatable read read only").await.or_problem()
    }

    /// Authorizes `actor` to manage the whole installation, and begins a change.
    pub(crate) async fn change<'a>(&'a self, actor: &'a Actor) -> Result<Change<'a>> {
        self.change_with(actor, Permission::Manage).await
    }

    pub(crate) async fn change_with<'a>(
        &'a self,
        actor: &'a Actor,
        permission: Permission,
    ) -> Result<Change<'a>> {
        actor.require(permission)?;
        self.unchecked_change(actor).await
    }

    /// For a caller that has authorized `actor` in another way.
    pub(crate) async fn unchecked_change<'a>(&'a self, actor: &'a Actor) -> Result<Change<'a>> {
        self.begin_change(actor, &self.0.pool).await
    }

    /// A change that a node's failure calls for.
    pub(crate) async fn failover_change(&self) -> Result<Change<'_>> {
        self.begin_change(&Actor::WORKER, &self.0.failover_pool).await
    }

    async fn begin_change<'a>(&'a self, actor: &'a Actor, pool: &PgPool) -> Result<Change<'a>> {
        let mut transaction = pool.begin().await.or_problem()?;
        sqlx::query("select from installation for update")
            .execute(&mut *transaction)
            .await
            .or_problem()?;
        Ok(Change { control: self, actor, transaction })
    }
}

impl Change<'_> {
    pub fn db(&mut self) -> &mut PgConnection {
        &mut self.transaction
    }

    pub async fn log(&mut self, entry: Entry) -> Result<()> {
        events::record(&mut self.transaction, self.actor, entry).await
    }

    /// Commits a change that gateways need not know of.
    pub async fn commit(self) -> Result<()> {
        self.transaction.commit().await.or_problem()?;
        self.control.announce();
        Ok(())
    }

    /// Commits, publishes the new snapshot, and returns its version.
    pub async fn publish(mut self) -> Result<u64> {
        if self.control.is_dry_run() {
            // It has no gateways.
            return self.commit().await.map(|()| 0);
        }
        sqlx::query("update installation set snapshot_version = snapshot_version + 1")
            .execute(self.db())
            .await
            .or_problem()?;
        let control = self.control;
        let snapshot = routing::load(self.db(), &control.0.vault).await?;
        let version = snapshot.version;
        self.commit().await?;
        control.0.hub.publish(snapshot);
        Ok(version)
    }

    /// Publishes, and waits until every gateway in contact has acknowledged.
    pub async fn apply(self) -> Result<Applied> {
        let control = self.control;
        let version = self.publish().await?;
        Ok(control.0.hub.await_acknowledgements(version).await)
    }
}
