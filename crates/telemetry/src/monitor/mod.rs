//! Watches Memdeck itself: Postgres, the control servers, their disks and the workers.
//!
//! Every control server runs one, whether or not it leads. It has a connection of its own, and keeps
//! in memory all that it needs to send an alert, so it works when nothing else does.

mod alerts;
mod heartbeat;
mod notifier;
mod troubles;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::Utc;
use memdeck_model::{
    problem::{Problem, ProblemKind},
    system::{Heartbeat, SystemTrouble},
};
use memdeck_store::{
    DatabaseOptions, Db, Result, alert_channels, consoles,
    database::CONNECT_WAIT,
    disk::{DataDisk, postgres_disk_is_full},
    errors, internal,
    lease::{Lease, ServerIdentity},
    monitoring::{self, HeartbeatRow},
    vault::Vault,
};
use memdeck_supervisor::{lock, repeat};
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::{Instant, sleep, timeout},
};

use self::{
    alerts::OwnAlerts,
    heartbeat::HeartbeatCaller,
    notifier::Notifier,
    troubles::{DISK_FULL, PostgresStatus, SystemState},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);

/// A cheap handle on this control server's monitor.
#[derive(Clone)]
pub struct Monitor(Arc<MonitorState>);

struct MonitorState {
    options: DatabaseOptions,
    key_file: PathBuf,
    /// That of this control server's built-in gateway.
    id: String,
    own: ServerIdentity,
    disk: Arc<DataDisk>,
    postgres: Mutex<PostgresStatus>,
    notifier: Notifier,
    heartbeat: HeartbeatCaller,
}

/// What the main worker keeps from one step to the next.
type MonitorSession = tokio::sync::Mutex<(Option<Db>, OwnAlerts)>;

impl Monitor {
    pub fn new(lease: &Lease, key_file: PathBuf, disk: Arc<DataDisk>) -> Self {
        let ((options, own), id) = (lease.member(), lease.gateway_id());
        let (postgres, notifier, heartbeat) = Default::default();
        let state =
            MonitorState { options, key_file, id, own, disk, postgres, notifier, heartbeat };
        Self(state.into())
    }

    /// Starts its workers, which run until the set is dropped.
    pub fn start(&self) -> JoinSet<()> {
        let (mut tasks, pause) = (JoinSet::<()>::new(), || sleep(CHECK_EVERY));
        let session = MonitorSession::default();
        memdeck_supervisor::spawn_each!(tasks, it = self;
            repeat("monitor", pause, || it.check(&session)),
            repeat("disk", pause, || it.check_disk()),
            repeat("heartbeat", pause, || it.send_heartbeat()),
        );
        tasks
    }

    pub fn disk(&self) -> &Arc<DataDisk> {
        &self.0.disk
    }

    /// Fails at once while Postgres is known to be away, for a call that must not wait for it.
    pub fn require_postgres(&self) -> Result<()> {
        lock(&self.0.postgres).lasting_outage(Instant::now()).cloned().map_or(Ok(()), Err)
    }

    /// The worst first.
    pub fn summary(&self) -> Vec<SystemTrouble> {
        self.observe().summary()
    }

    pub fn why_not_ready(&self) -> Vec<String> {
        self.observe().why_not_ready(postgres_cause)
    }

    /// Why another control server should lead in this one's place, if one can.
    pub fn cause_to_hand_over(&self) -> Option<String> {
        self.observe().cause_to_hand_over()
    }

    pub fn describe_heartbeat(&self, row: HeartbeatRow) -> Heartbeat {
        self.0.heartbeat.describe(row)
    }

    fn observe(&self) -> SystemState<'_> {
        let (postgres, workers) = (lock(&self.0.postgres).clone(), memdeck_supervisor::workers());
        let (id, own, disk) = (&self.0.id, &self.0.own, self.0.disk.last());
        SystemState { now: Instant::now(), time: Utc::now(), id, own, disk, postgres, workers }
    }

    async fn send_heartbeat(&self) -> Result<()> {
        if self.observe().leads() {
            self.0.heartbeat.call_if_due(self.0.notifier.vault(), || self.why_not_ready()).await;
        }
        Ok(())
    }

    async fn check_disk(&self) -> Result<()> {
        let disk: Arc<DataDisk> = self.0.disk.clone();
        let checked = spawn_blocking(move || disk.check()).await.map_err(internal)?;
        if self.0.disk.holds_up_postgres() {
            lock(&self.0.postgres).recovered_at = Some(Instant::now());
        }
        checked.map(drop).map_err(|error| {
            let message = format!("The data folder's disk cannot be checked: {error}.");
            Problem::new(ProblemKind::Internal, message)
        })
    }

    /// A worker's step. Alerts are raised however the calls on Postgres end.
    async fn check(&self, session: &MonitorSession) -> Result<()> {
        let (kept, alerts) = &mut *session.lock().await;
        let probed = in_time(self.probe(kept.take())).await;
        lock(&self.0.postgres).note(probed.as_ref().err(), Instant::now());
        if let Ok((db, false)) = probed {
            *kept = Some(db);
            return Ok(());
        }
        let (mut db, mut outcome) = (probed.ok().map(|(db, _)| db), Ok(()));
        if let Some(connection) = &mut db {
            outcome = in_time(self.load(connection, alerts)).await;
        }
        let state: SystemState<'_> = self.observe();
        alerts.judge(&state);
        // A call that was cut off leaves the connection in an unknown state.
        if let Some(mut connection) = db.filter(|_| outcome.is_ok()) {
            outcome = in_time(alerts.store(&mut connection, state.leads())).await;
            *kept = outcome.is_ok().then_some(connection);
        }
        self.0.notifier.send(alerts.take_due(Utc::now()));
        outcome
    }

    /// With the connection comes whether the database has the monitor's tables.
    async fn probe(&self, kept: Option<Db>) -> Result<(Db, bool)> {
        let mut db: Db = match kept {
            Some(db) => db,
            None => monitoring::connect(&self.0.options).await?,
        };
        monitoring::probe(&mut db, &self.0.own, self.0.disk.last()).await.map(|fits| (db, fits))
    }

    async fn load(&self, db: &mut Db, alerts: &mut OwnAlerts) -> Result<()> {
        let servers = consoles::all(db).await?;
        lock(&self.0.postgres).servers = servers;
        alerts.load(db, self.observe().leads()).await?;
        let (heartbeat, channels) =
            (monitoring::heartbeat(db).await?, alert_channels::all(db).await?);
        // A standby is given its key only after it has started.
        let key = tokio::fs::read(&self.0.key_file).await.and_then(|key| Vault::with_key(&key));
        self.0.notifier.configure(channels, key.ok());
        self.0.heartbeat.configure(heartbeat);
        Ok(())
    }
}

/// Why Postgres does not answer, as far as this control server can tell.
pub fn postgres_cause() -> &'static str {
    if postgres_disk_is_full() { DISK_FULL } else { "Postgres is not answering" }
}

pub async fn in_time<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(CONNECT_WAIT, call).await.unwrap_or_else(|_| Err(errors::unavailable()))
}
