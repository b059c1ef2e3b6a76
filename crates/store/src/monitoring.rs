//! The connection on which a control server watches Postgres, and the heartbeat's settings.

use memdeck_model::system::Disk;
use sqlx::{FromRow, types::Json};

use crate::{
    DatabaseOptions, Db, Result,
    errors::{has_code, outage_cause},
    lease::{SESSION, ServerIdentity},
    query::open_connection,
    query::unprepared,
    sql,
};

const UNDEFINED_COLUMN: &str = "42703";

#[derive(Clone, PartialEq, FromRow)]
pub struct HeartbeatRow {
    pub target: String,
    pub sealed: Vec<u8>,
    #[sqlx(try_from = "i32")]
    pub interval_seconds: u32,
}

pub async fn connect(options: &DatabaseOptions) -> Result<Db> {
    let mut db: Db = open_connection(options).await.map_err(outage_cause)?;
    unprepared(&mut db, SESSION).await.map_err(outage_cause)?;
    Ok(db)
}

/// Stores a control server's disk, which shows that Postgres can write. False if the database is
/// from before the monitor, as under an older leader.
pub async fn probe(db: &mut Db, of: &ServerIdentity, disk: Option<Disk>) -> Result<bool> {
    const SQL: &str = "update consoles set disk = $2 where public_key = $1";
    match sql!(SQL, &of.public_key, disk.map(Json)).try_count(db).await {
        Err(error) if has_code(&error, UNDEFINED_COLUMN) => Ok(false),
        stored => stored.map(|_| true).map_err(outage_cause),
    }
}

pub async fn heartbeat(db: &mut Db) -> Result<Option<HeartbeatRow>> {
    sql!("select * from heartbeat").optional(db).await
}

pub async fn set_heartbeat(db: &mut Db, row: &HeartbeatRow) -> Result<()> {
    const SQL: &str = "
        insert into heartbeat (target, sealed, interval_seconds) values ($1, $2, $3)
        on conflict (singleton) do update set target = $1, sealed = $2, interval_seconds = $3";
    sql!(SQL, &row.target, &row.sealed, row.interval_seconds as i32).execute(db).await
}

/// Gives its target, if there was one.
pub async fn delete_heartbeat(db: &mut Db) -> Result<Option<String>> {
    sql!("delete from heartbeat returning target").optional_value(db).await
}
