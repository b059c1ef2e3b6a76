//! One control server's time as the leader, and the fence that keeps earlier leaders out of
//! Postgres.
//!
//! Each of a leader's sessions takes a shared lock that names its term, and only then checks that
//! the term is the present one. A new leader first stores its term, and then ends every session
//! that holds another's lock. So whichever comes first, no old session is left to write.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use memdeck_supervisor::lock;

use crate::{Db, sql};

const END_TRIES: usize = 500;
const END_PAUSE: Duration = Duration::from_millis(10);

/// The right to lead, from taking the lease until another control server does.
#[derive(Clone)]
pub struct Term(Arc<HeldLease>);

struct HeldLease {
    number: i32,
    holder: Vec<u8>,
    taken_over: bool,
    sure_until: Mutex<Instant>,
}

impl Term {
    pub fn new(number: i32, holder: Vec<u8>, taken_over: bool) -> Self {
        Self(Arc::new(HeldLease { number, holder, taken_over, sure_until: Instant::now().into() }))
    }

    pub fn number(&self) -> i32 {
        self.0.number
    }

    /// Whether, by this machine's clock, no other control server can have the lease yet.
    pub fn is_sure(&self) -> bool {
        Instant::now() < *lock(&self.0.sure_until)
    }

    /// Whether this control server stood by before.
    pub fn is_taken_over(&self) -> bool {
        self.0.taken_over
    }

    pub fn extend_to(&self, end: Instant) {
        *lock(&self.0.sure_until) = end;
    }

    /// Ends the sessions of all earlier terms, and returns once they are gone.
    pub async fn end_earlier_sessions(&self, db: &mut Db) -> sqlx::Result<()> {
        const SQL: &str = "
            select pg_terminate_backend(pid) from pg_locks
            where locktype = 'advisory' and objsubid = 2
                and classid = 'lease'::regclass::oid and objid::bigint < $1
                and database = (select oid from pg_database where datname = current_database())";
        for _ in 0..END_TRIES {
            if sql!(SQL, self.0.number).try_count(db).await? == 0 {
                return Ok(());
            }
            tokio::time::sleep(END_PAUSE).await;
        }
        Err(sqlx::Error::Protocol("an earlier leader's sessions do not end".to_owned()))
    }

    /// Makes `db` a session of this term, or fails if the term is over.
    pub async fn admit(&self, db: &mut Db) -> sqlx::Result<()> {
        const LOCK: &str = "select pg_advisory_lock_shared('lease'::regclass::oid::integer, $1)";
        const CHECK: &str = "select from lease where term = $1 and holder = $2";
        sql!(LOCK, self.0.number).try_count(db).await?;
        if sql!(CHECK, self.0.number, &self.0.holder).try_count(db).await? == 0 {
            return Err(sqlx::Error::Protocol("another control server leads".to_owned()));
        }
        Ok(())
    }
}
