//! Memdeck's control plane: the Postgres store, authorization, node administration and workers.
//!
//! Pages and REST handlers are two thin doors to the methods of [`Control`]. Each method takes
//! the acting user, authorizes, validates, and writes a change of the store and its event in one
//! transaction.

mod access;
mod alerts;
mod analytics;
mod applications;
pub mod backup;
mod buckets;
mod cached;
mod clusters;
mod connecting;
mod consoles;
mod credentials;
mod diagnostics;
mod disk;
mod dry_run;
mod events;
mod forecast;
mod gateways;
mod insight;
mod inventory;
mod keys;
mod losses;
mod metrics;
mod monitor;
mod moving;
mod nodes;
mod operations;
mod ports;
mod ranking;
mod routing;
mod scan;
mod store;
mod supervisor;
mod sweeper;
mod tenants;
mod vault;
mod workers;

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use memdeck_model::{names::Secret, problem::Problem};
use sqlx::PgPool;
use tokio::sync::watch;

pub use access::{Actor, Grant, LOGIN_LIFETIME, Visitor, reset_password};
pub use analytics::{Retention, series_as_csv};
pub use consoles::{Candidate, Leader, Lease, Standing, Term};
pub use credentials::{LostCredentials, reset_key};
pub use disk::{DataDisk, postgres_disk_is_full};
pub use dry_run::DryRun;
pub use forecast::Freshness;
pub use monitor::Monitor;
pub use ranking::{Order, Ranking};
pub use scan::watchdog::{DUMP_WATCHDOG_ARGUMENT, run_dump_watchdog};
pub use sqlx::postgres::PgConnectOptions as DatabaseOptions;

/// The first major version that has `date_bin`, which the history needs.
const OLDEST_POSTGRES: u32 = 14;

/// What every method of [`Control`] returns.
pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// An optional field that was left blank counts as not given.
fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

/// Ignores poison, so that one panic does not stop every later user of the lock.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How to start a control plane.
#[derive(Clone)]
pub struct Settings {
    pub database: DatabaseOptions,
    /// The key that encrypts nodes' and alert channels' credentials. It is made if it is missing
    /// and there are none yet.
    pub key_file: PathBuf,
    /// Where lists of keys are kept while they are moved or swept.
    pub scratch_folder: PathBuf,
    /// The embedded gateway's shared port.
    pub gateway_address: SocketAddr,
    pub retention: Retention,
    pub monitor: Monitor,
    /// Creates the user `admin` if no admin has a password.
    pub admin_password: Option<Secret>,
    /// An admin API token. It replaces the one that was given this way before.
    pub admin_token: Option<Secret>,
}

/// Why a control plane could not start.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot connect to Postgres: {0}")]
    Connect(sqlx::Error),
    #[error(
        "this is Postgres {0}, and Memdeck needs Postgres {OLDEST_POSTGRES} or later. Upgrade it, or name a newer server with --database-url"
    )]
    OldPostgres(u32),
    #[error(
        "the database URL leads to a pooler in transaction or statement mode, such as PgBouncer with pool_mode = transaction. Memdeck needs sessions of its own: their locks keep a former leader from writing. Connect to Postgres directly, or set pool_mode=session for this database"
    )]
    SharedSessions,
    #[error(
        "this database was upgraded by a newer Memdeck (migration {0}); run that version or a later one"
    )]
    NewerDatabase(i64),
    #[error(
        "this database is from an older Memdeck (it lacks migration {0}); use that version, or first upgrade the console"
    )]
    OlderDatabase(i64),
    #[error("cannot migrate the database: {0}")]
    Migrate(sqlx::migrate::MigrateError),
    #[error("cannot use the key file {}: {cause}", path.display())]
    KeyFile { path: PathBuf, cause: std::io::Error },
    #[error(
        "the key file {} {fault}. Put back the secret.key that goes with this database: any other console has it, and so has every backup (tar -xzf BACKUP secret.key). If it is lost for good, run `memdeck reset-key`",
        path.display()
    )]
    WrongKey { path: PathBuf, fault: &'static str },
    #[error(transparent)]
    Problem(#[from] Problem),
}

/// A cheap handle on the control plane.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

struct Shared {
    /// This and the next are kept to make the `Control` of a dry run.
    settings: Settings,
    term: Term,
    dry_run_turns: dry_run::Turns,
    /// None in the real one.
    dry_run: Option<dry_run::Baseline>,
    pool: PgPool,
    /// For judging and fencing nodes alone, so that no amount of other work keeps those waiting.
    failover_pool: PgPool,
    vault: vault::Vault,
    hub: gateways::Hub,
    fences: nodes::fence::Fences,
    door: access::Door,
    collector: analytics::Collector,
    insight: insight::Insight,
    cached: cached::Cached,
    forecast_turns: forecast::Turns,
    key_jobs: keys::Jobs,
    meters: scan::meter::Meters,
    sweep_calls: sweeper::Calls,
    tenant_queue: buckets::TenantQueue,
    scratch_folder: PathBuf,
    /// Held from a node's probe to its insertion, so that one server is not added twice at once.
    admission: tokio::sync::Mutex<()>,
    changes: watch::Sender<()>,
    gateway_address: SocketAddr,
    retention: Retention,
    monitor: Monitor,
}

impl Control {
    fn assemble(
        settings: Settings,
        term: &Term,
        vault: vault::Vault,
        (pool, failover_pool): (PgPool, PgPool),
        dry_run: Option<dry_run::Baseline>,
    ) -> Self {
        Self(Arc::new(Shared {
            settings: settings.clone(),
            term: term.clone(),
            dry_run_turns: dry_run::Turns::default(),
            dry_run,
            failover_pool,
            pool,
            vault,
            hub: gateways::Hub::new({
                let term = term.clone();
                move || term.is_sure()
            }),
            fences: nodes::fence::Fences::default(),
            door: access::Door::default(),
            collector: analytics::Collector::default(),
            insight: insight::Insight::default(),
            cached: cached::Cached::default(),
            forecast_turns: forecast::Turns::default(),
            key_jobs: keys::Jobs::default(),
            meters: scan::meter::Meters::default(),
            sweep_calls: sweeper::Calls::default(),
            tenant_queue: buckets::TenantQueue::default(),
            scratch_folder: settings.scratch_folder,
            admission: tokio::sync::Mutex::default(),
            changes: watch::Sender::new(()),
            gateway_address: settings.gateway_address,
            retention: settings.retention,
            monitor: settings.monitor,
        }))
    }

    /// Connects, migrates and loads the routing. Nothing runs until [`Self::run_workers`], and
    /// nothing is stored once `term` is over.
    pub async fn open(settings: Settings, term: &Term) -> Result<Self, OpenError> {
        let vault = credentials::open_vault(&settings.database, &settings.key_file).await?;
        let pool = store::connect(settings.database.clone(), term).await?;
        let pools = (pool, store::failover_pool(settings.database.clone(), term));
        let control = Self::assemble(settings.clone(), term, vault, pools, None);
        control.recall_gateways().await?;
        control.refresh_snapshot().await?;
        if let Some(password) = &settings.admin_password {
            control.seed_admin(password).await?;
        }
        if let Some(token) = &settings.admin_token {
            control.seed_token(token).await?;
        }
        control.load_gateway_tokens().await?;
        control.log_takeover(term).await?;
        Ok(control)
    }

    /// Closes the connections to Postgres.
    pub async fn close(&self) {
        // A hung Postgres must not hold up a shutdown.
        let close = async { tokio::join!(self.0.pool.close(), self.0.failover_pool.close()) };
        let _ = tokio::time::timeout(store::CONNECT_WAIT, close).await;
    }

    /// The embedded gateway's shared port.
    pub fn gateway_address(&self) -> SocketAddr {
        self.0.gateway_address
    }

    /// Fires once a second, just after that second's samples are stored, and after any change.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.subscribe()
    }

    fn announce(&self) {
        self.0.changes.send_replace(());
    }
}
