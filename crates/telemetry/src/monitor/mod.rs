//! Watches Memdeck itself: Postgres, the consoles, their disks and the workers.
//!
//! Every console runs one, whether or not it leads. It has a connection of its own, and keeps in
//! memory all that it needs to send an alert, so it works when nothing else does.

mod alerts;
pub mod heartbeat;
pub mod troubles;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use memdeck_model::{
    consoles::ControlServer,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{
    DatabaseOptions, PgConnection, Result, consoles,
    database::CONNECT_WAIT,
    disk::DataDisk,
    errors, internal,
    lease::{Lease, ServerIdentity},
    query::unprepared,
    sql,
    vault::Vault,
};
use memdeck_supervisor::{lock, repeat};
use sqlx::{ConnectOptions, types::Json};
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::{Instant, sleep, timeout},
};

use crate::alerts::channels::{self, ChannelRow};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// One slow answer is no outage.
pub(crate) const AWAY_AFTER: Duration = Duration::from_secs(2);
const SESSION: &str = "set synchronous_commit = off; set statement_timeout = '2s'";
const UNDEFINED_COLUMN: &str = "42703";

/// A cheap handle on this console's monitor.
#[derive(Clone)]
pub struct Monitor(Arc<Shared>);

struct Shared {
    options: DatabaseOptions,
    key_file: PathBuf,
    /// This console's, as [`ControlServer::gateway`] gives it.
    id: String,
    own: ServerIdentity,
    disk: Arc<DataDisk>,
    state: Mutex<State>,
    heartbeat: Mutex<heartbeat::Status>,
}

/// What the monitor last learned from Postgres.
#[derive(Default)]
struct State {
    /// Since when Postgres has not answered, and why.
    outage: Option<(Instant, Problem)>,
    /// When Postgres last came back, or its disk was last full.
    recovered_at: Option<Instant>,
    consoles: Vec<ControlServer>,
    channels: Vec<ChannelRow>,
    heartbeat: Option<heartbeat::HeartbeatRow>,
    vault: Option<Arc<Vault>>,
}

/// What the main worker keeps from one step to the next.
#[derive(Default)]
struct Memory {
    db: Option<PgConnection>,
    alerts: alerts::Alerts,
}

impl Monitor {
    pub fn new(lease: &Lease, key_file: PathBuf, disk: Arc<DataDisk>) -> Self {
        let (options, own) = lease.member();
        let (id, state, heartbeat) = (lease.gateway_id(), Mutex::default(), Mutex::default());
        Self(Arc::new(Shared { options, key_file, id, own, disk, state, heartbeat }))
    }

    /// Starts its workers, which run until the set is dropped.
    pub fn start(&self) -> JoinSet<()> {
        let mut tasks: JoinSet<()> = JoinSet::new();
        let pause = || sleep(CHECK_EVERY);
        let [main, disk, heartbeat] = [(); 3].map(|()| self.clone());
        tasks.spawn(async move {
            let memory = tokio::sync::Mutex::<Memory>::default();
            repeat("monitor", pause, || main.check(&memory)).await;
        });
        tasks.spawn(async move { repeat("disk", pause, || disk.check_disk()).await });
        tasks.spawn(async move { repeat("heartbeat", pause, || heartbeat.send_heartbeat()).await });
        tasks
    }

    pub fn disk(&self) -> &Arc<DataDisk> {
        &self.0.disk
    }

    async fn check_disk(&self) -> Result<()> {
        let disk: Arc<DataDisk> = self.0.disk.clone();
        let checked = spawn_blocking(move || disk.check()).await.map_err(internal)?;
        if self.0.disk.holds_up_postgres() {
            lock(&self.0.state).recovered_at = Some(Instant::now());
        }
        checked.map(drop).map_err(|error| {
            let message = format!("The data folder's disk cannot be checked: {error}.");
            Problem::new(ProblemKind::Internal, message)
        })
    }

    /// A worker's step. Alerts are raised however the calls on Postgres end.
    async fn check(&self, memory: &tokio::sync::Mutex<Memory>) -> Result<()> {
        let Memory { db: kept, alerts } = &mut *memory.lock().await;
        let probed = in_time(self.probe(kept.take())).await;
        self.note_outage(probed.as_ref().err());
        let (mut db, mut outcome): (Option<PgConnection>, Result<()>) = match probed {
            Ok((db, true)) => (Some(db), Ok(())),
            Ok((db, false)) => {
                *kept = Some(db);
                return Ok(());
            }
            Err(_) => (None, Ok(())),
        };
        if let Some(connection) = &mut db {
            outcome = in_time(self.load(connection, alerts)).await;
        }
        // A call that was cut off leaves the connection in an unknown state.
        db = db.filter(|_| outcome.is_ok());
        alerts.judge(self);
        if let Some(mut connection) = db {
            outcome = in_time(alerts.store(self, &mut connection)).await;
            *kept = outcome.is_ok().then_some(connection);
        }
        alerts.send(self);
        outcome
    }

    /// Stores this console's disk, which shows that Postgres can write. False if the database is
    /// from before the monitor, as under an older leader.
    async fn probe(&self, kept: Option<PgConnection>) -> Result<(PgConnection, bool)> {
        let mut db: PgConnection = match kept {
            Some(db) => db,
            None => {
                let mut db = self.0.options.connect().await.map_err(errors::outage_cause)?;
                unprepared(&mut db, SESSION).await.map_err(errors::outage_cause)?;
                db
            }
        };
        match sql!(
            "update consoles set disk = $2 where public_key = $1",
            &self.0.own.public_key,
            self.0.disk.last().map(Json)
        )
        .try_count(&mut db)
        .await
        {
            Ok(_) => Ok((db, true)),
            Err(sqlx::Error::Database(error))
                if error.code().is_some_and(|code| code == UNDEFINED_COLUMN) =>
            {
                Ok((db, false))
            }
            Err(error) => Err(errors::outage_cause(error)),
        }
    }

    fn note_outage(&self, problem: Option<&Problem>) {
        let mut state = lock(&self.0.state);
        let since: Option<Instant> = state.outage.take().map(|(since, _)| since);
        state.outage = problem.map(|it| (since.unwrap_or_else(Instant::now), it.clone()));
        if since.is_some() {
            state.recovered_at = Some(Instant::now());
        }
    }

    async fn load(&self, db: &mut PgConnection, alerts: &mut alerts::Alerts) -> Result<()> {
        let consoles: Vec<ControlServer> = consoles::all(db).await?;
        lock(&self.0.state).consoles = consoles;
        alerts.load(self, db).await?;
        let heartbeat: Option<heartbeat::HeartbeatRow> = heartbeat::find(db).await?;
        let channels: Vec<ChannelRow> = channels::all(db).await?;
        // A console that stands by is given its key only after it has started.
        let key = tokio::fs::read(&self.0.key_file).await.and_then(|key| Vault::with_key(&key));
        let mut state = lock(&self.0.state);
        (state.heartbeat, state.channels) = (heartbeat, channels);
        state.vault = key.ok().map(Arc::new).or(state.vault.take());
        Ok(())
    }

    /// Fails at once while Postgres is known to be away, for a call that must not wait for it.
    pub fn require_postgres(&self) -> Result<()> {
        match &lock(&self.0.state).outage {
            Some((since, problem)) if since.elapsed() >= AWAY_AFTER => Err(problem.clone()),
            _ => Ok(()),
        }
    }

    /// Whether it led when Postgres last answered.
    fn leads(&self) -> bool {
        lock(&self.0.state).consoles.iter().any(|it| it.leads && it.gateway == self.0.id)
    }
}

pub async fn in_time<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(CONNECT_WAIT, call).await.unwrap_or_else(|_| Err(errors::unavailable()))
}
