//! One console's time as the leader, and the fence that keeps earlier leaders out of Postgres.
//!
//! Each of a leader's sessions takes a shared lock that names its term, and only then checks that
//! the term is the present one. A new leader first stores its term, and then ends every session
//! that holds another's lock. So whichever comes first, no old session is left to write.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use sqlx::PgConnection;

use crate::lock;

const END_TRIES: usize = 500;
const END_PAUSE: Duration = Duration::from_millis(10);

/// The right to lead, from taking the lease until another console does.
#[derive(Clone)]
pub struct Term(Arc<Tenure>);

struct Tenure {
    number: i32,
    holder: Vec<u8>,
    taken_over: bool,
    sure_until: Mutex<Instant>,
}

impl Term {
    pub(super) fn new(number: i32, holder: Vec<u8>, taken_over: bool) -> Self {
        Self(Arc::new(Tenure { number, holder, taken_over, sure_until: Instant::now().into() }))
    }

    pub fn number(&self) -> i32 {
        self.0.number
    }

    /// Whether, by this machine's clock, no other console can have the lease yet.
    pub fn is_sure(&self) -> bool {
        Instant::now() < *lock(&self.0.sure_until)
    }

    /// Whether this console stood by before.
    pub(super) fn is_taken_over(&self) -> bool {
        self.0.taken_over
    }

    pub(super) fn extend_to(&self, end: Instant) {
        *lock(&self.0.sure_until) = end;
    }

    /// Makes `db` a session of this term, or fails if the term is over.
    pub(crate) async fn admit(&self, db: &mut PgConnection) -> sqlx::Result<()> {
        let lock =
            sqlx::query("select pg_advisory_lock_shared('lease'::regclass::oid::integer, $1)");
        lock.bind(self.0.number).execute(&mut *db).await?;
        let check = sqlx::query("select from lease where term = $1 and holder = $2");
        let present = check.bind(self.0.number).bind(&self.0.holder).fetch_optional(db).await?;
        present.map(drop).ok_or_else(|| sqlx::Error::Protocol("another console leads".to_owned()))
    }
}

/// Ends the sessions of all terms before `term`, and returns once they are gone.
pub(crate) async fn end_sessions_before(db: &mut PgConnection, term: i32) -> sqlx::Result<()> {
    for _ in 0..END_TRIES {
        let end = sqlx::query(
            "select pg_terminate_backend(pid) from pg_locks
             where locktype = 'advisory' and objsubid = 2 and classid = 'lease'::regclass::oid
               and objid::bigint < $1
               and database = (select oid from pg_database where datname = current_database())",
        );
        if end.bind(term).fetch_all(&mut *db).await?.is_empty() {
            return Ok(());
        }
        tokio::time::sleep(END_PAUSE).await;
    }
    Err(sqlx::Error::Protocol("an earlier leader's sessions do not end".to_owned()))
}
