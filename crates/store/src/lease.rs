//! A control server's place among those on one database, and the lease that makes one of them lead.
//!
//! Every statement here commits by itself, so a control server that is paused holds no lock.

use std::time::{Duration, Instant};

use memdeck_model::consoles::embedded_id;
use sqlx::FromRow;
use tokio::time::timeout;

use crate::{
    DatabaseOptions, Db, OpenError, Result,
    consoles::{LEASE, SILENT_KEPT},
    database::{self, CONNECT_WAIT},
    errors::OrProblem,
    internal,
    query::open_connection,
    query::unprepared,
    sql,
    term::Term,
};

/// After an outage of Postgres the leader gets this long to come back, as it holds the samples.
const LEADER_GRACE: Duration = Duration::from_secs(2);
/// How long a leader that hands over leaves the lease alone. It runs out in half of that.
const HAND_OVER: Duration = LEASE.saturating_mul(2);
/// Each try fails only if another control server has joined in the same instant.
const JOIN_TRIES: usize = 20;
/// A slow disk must not cost the lease. The first change that a term makes takes the term to disk.
pub(crate) const SESSION: &str = "set synchronous_commit = off; set statement_timeout = '2s'";

/// A control server, as it presents itself to the others.
#[derive(Clone, Debug, PartialEq, FromRow)]
pub struct ServerIdentity {
    pub public_key: Vec<u8>,
    pub host: String,
    pub data_folder: String,
    /// The host and port at which other control servers reach it.
    pub address: String,
    pub version: String,
}

/// Who leads.
#[derive(Clone, Default)]
pub enum Leader {
    #[default]
    Nobody,
    This(Term),
    Other {
        term: i32,
        console: ServerIdentity,
    },
}

impl Leader {
    pub fn term(&self) -> Option<i32> {
        match self {
            Self::Nobody => None,
            Self::This(term) => Some(term.number()),
            Self::Other { term, .. } => Some(*term),
        }
    }
}

/// What a control server learns each time it calls on Postgres.
pub enum Membership {
    Listed {
        leader: Leader,
        others: Vec<ServerIdentity>,
    },
    /// It was silent for so long that another control server has its number.
    Displaced,
}

pub struct Lease {
    options: DatabaseOptions,
    db: Option<Db>,
    own: ServerIdentity,
    number: i32,
    held: Option<Term>,
    has_followed: bool,
    /// From when it may take a lease that has run out.
    bids_from: Instant,
    /// Until when it neither renews the lease nor takes it.
    abstains_until: Option<Instant>,
}

impl Lease {
    /// Lists `own` among the control servers, in place of an earlier run from the same folder.
    pub async fn join(options: DatabaseOptions, own: ServerIdentity) -> Result<Self, OpenError> {
        let options = database::named(options);
        let mut db = database::first_connection(&options).await?;
        database::check_not_newer(&mut db).await?;
        // Later migrations are for the leader to run, as an older one may still be at work.
        if !database::has_table(&mut db, "lease").await? {
            database::migrate(&mut db, None).await?;
        }
        unprepared(&mut db, SESSION).await.or_problem()?;
        const FORGET: &str = "
            with gone as (
                delete from consoles where seen_at < now() - $3::interval
                    or (host = $1 and data_folder = $2
                        and (seen_at < now() - $4::interval or session not in (
                            -- A pooler keeps a dead server's session, and may give it to this one.
                            select pid from pg_stat_activity
                            where application_name = 'memdeck' and pid <> pg_backend_pid())))
                returning public_key
            )
            update lease set holder = null where holder in (select public_key from gone)";
        const FIRST_FREE: &str = "
            select min(free)
            from (select 1 union all select number + 1 from consoles) as next (free)
            where free not in (select number from consoles)";
        sql!(FORGET, &own.host, &own.data_folder, SILENT_KEPT, LEASE).execute(&mut db).await?;
        for _ in 0..JOIN_TRIES {
            let number: i32 = sql!(FIRST_FREE).value(&mut db).await?;
            if register(&mut db, number, &own).await.or_problem()? {
                return Ok(Self {
                    options,
                    db: Some(db),
                    own,
                    number,
                    held: None,
                    has_followed: false,
                    bids_from: Instant::now(),
                    abstains_until: None,
                });
            }
        }
        Err(internal("too many control servers are starting at once").into())
    }

    /// The id of this control server's gateway, which no other control server's has.
    pub fn gateway_id(&self) -> String {
        embedded_id(self.number)
    }

    /// The database, and this control server as it is listed there.
    pub fn member(&self) -> (DatabaseOptions, ServerIdentity) {
        (self.options.clone(), self.own.clone())
    }

    /// Lets the lease run out, so that another control server takes it. If none does, this one
    /// leads on.
    pub fn hand_over(&mut self) {
        self.abstains_until = Some(Instant::now() + HAND_OVER);
    }

    /// Shows that this control server lives, and renews the lease or takes it if it is free. None
    /// if Postgres does not answer.
    pub async fn renew(&mut self) -> Option<Membership> {
        match timeout(CONNECT_WAIT, self.call()).await {
            Ok(Ok(standing)) => return Some(standing),
            Ok(Err(error)) => tracing::debug!(%error, "cannot renew the lease"),
            Err(_) => tracing::debug!("renewing the lease timed out"),
        }
        None
    }

    async fn call(&mut self) -> sqlx::Result<Membership> {
        // Put back only after success: a call that is cut off leaves it in an unknown state.
        let mut db = match self.db.take() {
            Some(db) => db,
            None => {
                let mut db = open_connection(&self.options).await?;
                unprepared(&mut db, SESSION).await?;
                self.bids_from = Instant::now() + LEADER_GRACE;
                db
            }
        };
        if !register(&mut db, self.number, &self.own).await? {
            return Ok(Membership::Displaced);
        }
        let (key, asked) = (&self.own.public_key, Instant::now());
        let wants_lease: bool = self.abstains_until.is_none_or(|end| asked >= end);
        const RENEW: &str = "
            with renewed as (
                update lease set term = term + (holder is distinct from $1)::integer,
                    holder = $1, expires_at = now() + $2
                where $4 and (holder = $1 or holder is null or ($3 and expires_at < now()))
                returning term, holder
            )
            select term, holder from renewed
            union all select term, holder from lease where not exists (select from renewed)";
        let query = sql!(RENEW, key, LEASE, asked >= self.bids_from, wants_lease);
        let (term, holder): (i32, Option<Vec<u8>>) = query.try_one(&mut db).await?;
        let others: Vec<ServerIdentity> =
            sql!("select * from consoles where public_key <> $1", key).try_all(&mut db).await?;
        self.db = Some(db);

        let leader = if holder.as_ref() == Some(key) {
            let held = self.held.take().filter(|held| held.number() == term);
            let held = held.unwrap_or_else(|| Term::new(term, key.clone(), self.has_followed));
            if wants_lease {
                held.extend_to(asked + LEASE);
            }
            Leader::This(self.held.insert(held).clone())
        } else {
            self.has_followed = true;
            let found = others.iter().find(|other| holder.as_ref() == Some(&other.public_key));
            found.map_or(Leader::Nobody, |other| Leader::Other { term, console: other.clone() })
        };
        Ok(Membership::Listed { leader, others })
    }

    /// Gives up the lease and leaves the list, so that nobody waits for this control server.
    pub async fn leave(mut self) {
        let leaving = async {
            let mut db = match self.db.take() {
                Some(db) => db,
                None => open_connection(&self.options).await?,
            };
            const SQL: &str = "
                with gone as (delete from consoles where public_key = $1)
                update lease set holder = null where holder = $1";
            sql!(SQL, &self.own.public_key).try_count(&mut db).await?;
            sqlx::Connection::close(db).await
        };
        if !matches!(timeout(CONNECT_WAIT, leaving).await, Ok(Ok(()))) {
            tracing::debug!("the lease is left to run out");
        }
    }
}

/// False if `number` is another control server's.
async fn register(db: &mut Db, number: i32, own: &ServerIdentity) -> sqlx::Result<bool> {
    const SQL: &str = "
        insert into consoles (number, public_key, host, data_folder, address, version)
        values ($1, $2, $3, $4, $5, $6)
        on conflict (number) do update set session = excluded.session, seen_at = excluded.seen_at
        where consoles.public_key = excluded.public_key";
    let ServerIdentity { public_key, host, data_folder, address, version } = own;
    Ok(sql!(SQL, number, public_key, host, data_folder, address, version).try_count(db).await? == 1)
}
