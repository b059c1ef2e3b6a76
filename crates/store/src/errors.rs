//! How a call on Postgres fails, in words that are safe to show.

use std::path::PathBuf;

use memdeck_model::problem::{Problem, ProblemKind};

use crate::disk;

/// The first major version that has `date_bin`, which the history needs.
pub(crate) const OLDEST_POSTGRES: u32 = 14;

/// A result whose error is safe to show to whoever asked.
pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// Why the database could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot connect to Postgres: {0}")]
    Connect(sqlx::Error),
    #[error(
        "this is Postgres {0}, and Memdeck needs Postgres {OLDEST_POSTGRES} or later. Upgrade it, or name a newer server with --database-url"
    )]
    OldPostgres(u32),
    #[error(
        "the database URL leads to a pooler in transaction or statement mode, such as PgBouncer with pool_mode = transaction. Memdeck needs sessions of its own: their locks keep a former leader from writing. Connect to Postgres directly, or set pool_mode=session for this database"
    )]
    SharedSessions,
    #[error(
        "this database was upgraded by a newer Memdeck (migration {0}); run that version or a later one"
    )]
    NewerDatabase(i64),
    #[error(
        "this database is from an older Memdeck (it lacks migration {0}); use that version, or first upgrade the control server"
    )]
    OlderDatabase(i64),
    #[error("cannot migrate the database: {0}")]
    Migrate(sqlx::migrate::MigrateError),
    #[error("cannot use the key file {}: {cause}", path.display())]
    KeyFile { path: PathBuf, cause: std::io::Error },
    #[error(
        "the key file {} {fault}. Put back the secret.key that goes with this database: any other control server has it, and so has every backup (tar -xzf BACKUP secret.key). If it is lost for good, run `memdeck reset-key`",
        path.display()
    )]
    WrongKey { path: PathBuf, fault: &'static str },
    #[error(transparent)]
    Problem(#[from] Problem),
}

/// Turns a database error into a problem that is safe to show.
pub trait OrProblem<T> {
    fn or_problem(self) -> Result<T>;
}

impl<T> OrProblem<T> for Result<T, sqlx::Error> {
    fn or_problem(self) -> Result<T> {
        self.map_err(problem)
    }
}

/// For a Postgres that does not answer. Its full disk is named, if this control server can see it.
pub fn unavailable() -> Problem {
    if disk::postgres_disk_is_full() {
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
pub fn outage_cause(error: sqlx::Error) -> Problem {
    match error.as_database_error().filter(|_| !disk::postgres_disk_is_full()) {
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
pub fn internal(error: impl std::fmt::Display) -> Problem {
    tracing::error!(%error, "internal error");
    Problem::new(ProblemKind::Internal, "Memdeck failed; its log has the cause.")
}

/// Whether Postgres answered with the SQLSTATE `code`.
pub fn has_code(error: &sqlx::Error, code: &str) -> bool {
    error.as_database_error().and_then(|cause| cause.code()).is_some_and(|found| found == code)
}
