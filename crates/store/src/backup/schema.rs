//! Tells Memdeck's own tables from any others in the same schema.

use sqlx::AssertSqlSafe;

use super::format::{BackedUpTable, BackupError};
use crate::{Db, Result, database::created, query::unprepared, sql};

/// What belongs to running control servers, and what a restore must not bring back to life.
const NOT_COPIED: [&str; 9] = [
    "consoles",
    "lease",
    "logins",
    "invitations",
    "host_tokens",
    "setup_codes",
    "alert_cues",
    "operation_samples",
    "routing_changes",
];

/// The tables whose rows go into a backup.
pub async fn tables(db: &mut Db) -> Result<Vec<BackedUpTable>, BackupError> {
    Ok(sql!(
        "select name,
             array(select attname::text from pg_attribute
                 where attrelid = it and attnum > 0 and not attisdropped order by attnum) as columns,
             array(select substring(inhrelid::regclass::text from '_until_([0-9]{1,18})$')::bigint
                 from pg_inherits where inhparent = it) as partitions,
             (select pg_sequence_last_value(pg_get_serial_sequence(name, 'id')::regclass)
                 from pg_attribute where attrelid = it and attname = 'id') as last_id
         from unnest($1::text[]) as name, to_regclass(name) as it
         where it is not null and name <> all($2) order by name",
        created("table"),
        NOT_COPIED
    )
    .try_all(db)
    .await?)
}

impl BackedUpTable {
    /// Its columns as SQL, once `own` has shown that the names are safe there.
    pub fn checked_columns(&self, own: &[BackedUpTable]) -> Result<String, BackupError> {
        let unknown = |name: &String| BackupError::Unknown(name.clone());
        let table = own.iter().find(|table| table.name == self.name);
        let table = table.ok_or_else(|| unknown(&self.name))?;
        if let Some(column) = self.columns.iter().find(|column| !table.columns.contains(column)) {
            return Err(unknown(column));
        }
        Ok(self.columns.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", "))
    }
}

/// Leaves nothing of Memdeck. It fails if something else depends on that.
pub async fn drop_all(db: &mut Db) -> Result<(), BackupError> {
    let [views, tables, functions] =
        ["view", "table", "function"].map(|kind| created(kind).join(", "));
    let sql = format!(
        "drop view if exists {views}; drop table if exists _sqlx_migrations, {tables};
         drop function if exists {functions}"
    );
    unprepared(db, AssertSqlSafe(sql)).await?;
    Ok(())
}

/// Drops the foreign keys, so that tables can be filled in any order. Gives the SQL that adds them.
pub async fn lift_foreign_keys(db: &mut Db) -> Result<String, BackupError> {
    let query = sql!(
        "select string_agg(format('alter table %s drop constraint %I', name, conname), ';'),
             string_agg(format('alter table %s add constraint %I %s',
                 name, conname, pg_get_constraintdef(oid)), ';')
         from unnest($1::text[]) as name join pg_constraint on conrelid = to_regclass(name)
         where contype = 'f'",
        created("table")
    );
    let (lift, add): (String, String) = query.try_one(db).await?;
    unprepared(db, AssertSqlSafe(lift)).await?;
    Ok(add)
}
