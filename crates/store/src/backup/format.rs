//! What a backup is made of, and how making or restoring one fails.

use memdeck_model::problem::Problem;
use serde::{Deserialize, Serialize};

use crate::OpenError;

/// What a backup holds.
#[derive(Serialize, Deserialize)]
pub struct BackupContents {
    pub made_at: chrono::DateTime<chrono::Utc>,
    /// The last migration that the database had.
    pub migration: i64,
    pub tables: Vec<BackedUpTable>,
}

#[derive(Serialize, Deserialize, sqlx::FromRow)]
pub struct BackedUpTable {
    pub name: String,
    pub columns: Vec<String>,
    /// The Unix time at which each of its partitions ends.
    pub partitions: Vec<i64>,
    /// The last id that was given out, so that none is given again.
    pub last_id: Option<i64>,
}

/// Whole rows of one table, in the text format of `COPY`.
pub struct TableRows {
    pub table: String,
    pub text: Vec<u8>,
}

/// Where a backup goes.
pub enum BackupPiece<'a> {
    /// It comes first.
    Contents(&'a BackupContents),
    Rows(TableRows),
}

/// Why a backup or a restore failed. A restore that fails has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("this database holds no Memdeck")]
    Empty,
    #[error(
        "the key in {0} opens none of the stored credentials. Give the control server's own --data-dir"
    )]
    WrongKey(String),
    #[error("this database holds a Memdeck already. Use an empty one, or add --replace")]
    Occupied,
    #[error("a control server is using this database. Stop every control server first")]
    InUse,
    #[error(
        "this backup was made by a newer Memdeck (migration {0}); restore it with that version"
    )]
    Newer(i64),
    #[error("the backup names {0:?}, which is no part of Memdeck's database")]
    Unknown(String),
    #[error("Postgres failed: {0}")]
    Postgres(String),
    #[error(transparent)]
    File(#[from] std::io::Error),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Problem(#[from] Problem),
}

impl From<sqlx::Error> for BackupError {
    fn from(error: sqlx::Error) -> Self {
        Self::Postgres(error.to_string())
    }
}
