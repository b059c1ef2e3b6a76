//! Finds out whether a pooler passes Postgres's sessions from one connection to another.
//!
//! A term is a lock held by sessions, and a new leader ends those of the old one. Behind a pooler
//! in transaction mode, the old leader would simply write on through another session.

use sqlx::{Connection, Row};

use crate::{
    DatabaseOptions, Db,
    query::{open_connection, unprepared},
};

/// One is enough for an idle pool. The others are for one that has further clients.
const ROUNDS: usize = 3;

/// Whether `db` has no session of its own. It changes nothing in the database or in a session.
pub async fn shares_sessions(db: &mut Db, options: &DatabaseOptions) -> sqlx::Result<bool> {
    let mut other: Db = open_connection(options).await?;
    let (mut own, mut others): (Vec<i32>, Vec<i32>) = (Vec::new(), Vec::new());
    // A pool that hands out its last used session gives both the same. One that takes its sessions
    // in turn gives a connection two.
    for _ in 0..ROUNDS {
        own.extend([session_of(db).await?, session_of(db).await?]);
        others.push(session_of(&mut other).await?);
    }
    other.close().await?;
    let varies = |sessions: &[i32]| sessions.windows(2).any(|pair| pair[0] != pair[1]);
    Ok(varies(&own) || varies(&others) || own.first() == others.first())
}

/// Not a prepared statement, which would be left behind in a shared session.
async fn session_of(db: &mut Db) -> sqlx::Result<i32> {
    let rows = unprepared(db, "select pg_backend_pid()").await?;
    rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)
}
