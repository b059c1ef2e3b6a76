//! Reads every table as it was at one moment, while control servers go on working.

use std::{io, mem, path::Path};

use chrono::Utc;
use futures::TryStreamExt;
use sqlx::Connection;

use super::{
    format::{BackupContents, BackupError, BackupPiece, TableRows},
    schema,
};
use crate::{DatabaseOptions, Db, Result, credentials, database, query::unprepared, vault::Vault};

/// A table is handed over in pieces of this size, or a row more.
const PIECE_BYTES: usize = 4 << 20;

/// Hands the database to `write`, if `key_file` goes with it. An older one is not migrated.
pub async fn dump(
    database: DatabaseOptions,
    key_file: &Path,
    mut write: impl FnMut(BackupPiece) -> io::Result<()>,
) -> Result<(), BackupError> {
    let options = database::named(database).application_name("memdeck backup");
    let mut connection = database::first_connection(&options).await?;
    let mut db = connection.begin_with("begin isolation level repeatable read read only").await?;
    unprepared(&mut db, "set local statement_timeout = 0").await?;
    database::check_not_newer(&mut db).await?;
    let migration = database::applied_migrations(&mut db).await?.pop().ok_or(BackupError::Empty)?;
    check_key(&mut db, key_file).await?;

    let tables = schema::tables(&mut db).await?;
    let contents = BackupContents { made_at: Utc::now(), migration, tables };
    write(BackupPiece::Contents(&contents))?;
    for table in &contents.tables {
        let (name, columns) = (&table.name, table.checked_columns(&contents.tables)?);
        let mut rows =
            db.copy_out_raw(&format!("copy (select {columns} from {name}) to stdout")).await?;
        let piece = |text: Vec<u8>| BackupPiece::Rows(TableRows { table: name.clone(), text });
        let mut text: Vec<u8> = Vec::new();
        while let Some(row) = rows.try_next().await? {
            text.extend_from_slice(&row);
            if text.len() >= PIECE_BYTES && text.ends_with(b"\n") {
                write(piece(mem::take(&mut text)))?;
            }
        }
        if !text.is_empty() {
            write(piece(text))?;
        }
    }
    db.commit().await?;
    Ok(connection.close().await?)
}

/// A backup with another control server's key would look whole until the day it is needed.
async fn check_key(db: &mut Db, key_file: &Path) -> Result<(), BackupError> {
    let vault = Vault::read(key_file).map_err(credentials::unusable(key_file))?;
    let sealed: Vec<Vec<u8>> = credentials::all_sealed(db).await?;
    if sealed.is_empty() || sealed.iter().any(|one| vault.opens(one)) {
        return Ok(());
    }
    Err(BackupError::WrongKey(key_file.display().to_string()))
}
