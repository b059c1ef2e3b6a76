//! Copies Memdeck's tables out of Postgres, and back in.
//!
//! Only rows are copied. The migrations make the tables, so a backup fits any version of Postgres,
//! and any later Memdeck.

mod dump;
mod format;
mod restore;
mod schema;

pub use self::{
    dump::dump,
    format::{BackupContents, BackupError, BackupPiece, TableRows},
    restore::restore,
};
