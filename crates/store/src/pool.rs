//! The pools of connections that a leader works through.

use std::{
    ops::{Deref, DerefMut},
    path::Path,
    sync::{Arc, Mutex},
};

use futures::future::{BoxFuture, join_all};
use memdeck_model::routing::Snapshot;
use memdeck_supervisor::lock;
use sqlx::{Connection, PgPool, Postgres, pool::PoolConnection, postgres::PgPoolOptions};
use tokio::sync::watch;

use crate::{
    DatabaseOptions, Db, OpenError, Result, credentials,
    database::{self, CONNECT_WAIT},
    dry_run,
    errors::OrProblem,
    query::unprepared,
    sql,
    term::Term,
    vault::Vault,
};

/// With the two below, and those outside pools, this stays within the 20 sessions that a pooler
/// is asked to have room for.
const MAIN_CONNECTIONS: u32 = 7;
const TELEMETRY_CONNECTIONS: u32 = 5;
/// One each for the health worker, the fencing of writes and the fencing of nodes.
const FAILOVER_CONNECTIONS: u32 = 3;
/// No statement runs longer, and no abandoned transaction holds its locks longer. JIT compiling
/// costs the queries here more than it saves.
const SESSION: &str =
    "set statement_timeout = '15s'; set idle_in_transaction_session_timeout = '15s'; set jit = off";

pub type PooledConnection = PoolConnection<Postgres>;

/// A snapshot that was committed, from which the next is made.
#[derive(Clone, Default)]
pub(crate) struct StampedSnapshot {
    pub snapshot: Snapshot,
    /// The random id of its version's row in `routing_changes`. None if it had no such row.
    pub stamp: Option<i64>,
}

/// A cheap handle on one pool.
#[derive(Clone)]
pub struct Store {
    pool: PgPool,
    pub vault: Vault,
    last_snapshot: Arc<Mutex<StampedSnapshot>>,
    changes: watch::Sender<()>,
    /// In a dry run, the ports that the real gateway has open for buckets and discovery.
    dry_run: Option<Arc<[i32]>>,
}

/// Pools apart, so that no amount of one kind of work keeps another waiting.
pub struct Stores {
    pub main: Store,
    /// For judging and fencing nodes alone.
    pub failover: Store,
    pub telemetry: Store,
}

impl Stores {
    /// Shuts earlier leaders out, migrates, and gives connections that work only during `term`.
    pub async fn open(
        options: &DatabaseOptions,
        key_file: &Path,
        term: &Term,
    ) -> Result<Self, OpenError> {
        let vault = credentials::open_vault(options, key_file).await?;
        let options = database::named(options.clone());
        let mut first = database::first_connection(&options).await?;
        term.admit(&mut first).await.map_err(OpenError::Connect)?;
        term.end_earlier_sessions(&mut first).await.map_err(OpenError::Connect)?;
        database::migrate(&mut first, None).await?;
        first.close().await.map_err(OpenError::Connect)?;
        let (changes, last_snapshot) = (watch::Sender::new(()), Arc::default());
        let store = |connections: u32| Store {
            pool: pool(options.clone(), term, connections),
            vault: vault.clone(),
            last_snapshot: Arc::clone(&last_snapshot),
            changes: changes.clone(),
            dry_run: None,
        };
        let (main, failover) = (store(MAIN_CONNECTIONS), store(FAILOVER_CONNECTIONS));
        Ok(Self { main, failover, telemetry: store(TELEMETRY_CONNECTIONS) })
    }

    /// One connection, on which the tables are a copy that is thrown away.
    pub async fn for_dry_run(&self, options: &DatabaseOptions) -> Result<Self> {
        let pool = dry_run::copy(options.clone()).await?;
        let query = sql!(
            "select port from buckets where port is not null
             union all select discovery_port from clusters where discovery_port is not null"
        );
        let ports: Vec<i32> = query.values(&mut *pool.acquire().await.or_problem()?).await?;
        let (vault, changes) = (self.main.vault.clone(), watch::Sender::new(()));
        let dry_run: Option<Arc<[i32]>> = Some(ports.into());
        let main = Store { pool, vault, last_snapshot: Arc::default(), changes, dry_run };
        Ok(Self { failover: main.clone(), telemetry: main.clone(), main })
    }

    pub async fn close(&self) {
        let close = [&self.main, &self.failover, &self.telemetry].map(|store| store.pool.close());
        // A hung Postgres must not hold up a shutdown.
        let _ = tokio::time::timeout(CONNECT_WAIT, join_all(close)).await;
    }
}

impl Store {
    #[inline(never)]
    pub fn connect(&self) -> BoxFuture<'_, Result<PooledConnection>> {
        Box::pin(async { self.pool.acquire().await.or_problem() })
    }

    pub async fn ping(&self) -> Result<()> {
        sql!("select 1").execute(&mut *self.connect().await?).await
    }

    #[inline(never)]
    pub fn begin(&self) -> BoxFuture<'_, Result<Transaction>> {
        Box::pin(async { self.pool.begin().await.map(Transaction).or_problem() })
    }

    /// A transaction that sees one moment, and changes nothing.
    #[inline(never)]
    pub fn view(&self) -> BoxFuture<'_, Result<Transaction>> {
        if self.is_dry_run() {
            // All of it is one such transaction already.
            return self.begin();
        }
        let begun = self.pool.begin_with("begin isolation level repeatable read read only");
        Box::pin(async { begun.await.map(Transaction).or_problem() })
    }

    /// Fires once a second, just after that second's samples are stored, and after any change.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn announce(&self) {
        self.changes.send_replace(());
    }

    pub(crate) fn last_snapshot(&self) -> StampedSnapshot {
        lock(&self.last_snapshot).clone()
    }

    /// Any snapshot will do, as its stamp is checked. An older one only leaves more to read.
    pub(crate) fn keep_snapshot(&self, snapshot: StampedSnapshot) {
        *lock(&self.last_snapshot) = snapshot;
    }

    /// Whatever changes anything outside Postgres must ask this first.
    pub fn is_dry_run(&self) -> bool {
        self.dry_run.is_some()
    }

    /// Whether `port`, which has no owner, is only open because this is a dry run.
    pub fn would_have_closed(&self, port: u16) -> bool {
        self.dry_run.as_ref().is_some_and(|open| open.contains(&port.into()))
    }
}

/// It is rolled back unless it is committed.
pub struct Transaction(sqlx::Transaction<'static, Postgres>);

impl Transaction {
    #[inline(never)]
    pub fn commit(self) -> BoxFuture<'static, Result<()>> {
        Box::pin(async { self.0.commit().await.or_problem() })
    }
}

impl Deref for Transaction {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.0
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut Db {
        &mut self.0
    }
}

fn pool(options: DatabaseOptions, term: &Term, connections: u32) -> PgPool {
    let term = term.clone();
    PgPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(CONNECT_WAIT)
        .after_connect(move |db, _| {
            let term = term.clone();
            Box::pin(async move {
                unprepared(db, SESSION).await?;
                term.admit(db).await
            })
        })
        .connect_lazy_with(options)
}
