//! Memdeck itself: its control servers, their health, and the diagnostic report.

use std::sync::Arc;

use chrono::Utc;
use memdeck_distribution::Hub;
use memdeck_model::{
    consoles::ControlServer,
    people::Permission,
    problem::{Problem, in_range},
    system::{Heartbeat, HeartbeatChange, SystemHealth, SystemTrouble, WorkerState, WorkerStatus},
};
use memdeck_store::{
    Edits, NewEvent, Result, Store, consoles, diagnostics,
    monitoring::{self, HeartbeatRow},
};
use memdeck_telemetry::{
    alerts::channels::check_url,
    metrics::Metrics,
    monitor::{Monitor, in_time, postgres_cause},
};
use serde_json::{Value, json};

use crate::{access::actor::Actor, gateways};

/// Between a heartbeat's calls.
const DEFAULT_SECONDS: u32 = 60;
const MAX_SECONDS: u32 = 3600;

pub struct SystemService {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) monitor: Monitor,
    pub(crate) metrics: Metrics,
}

impl SystemService {
    /// Memdeck's own troubles, its workers and its heartbeat.
    pub async fn health(&self, actor: &Actor) -> Result<SystemHealth> {
        let row: Option<HeartbeatRow> =
            monitoring::heartbeat(&mut *actor.read(&self.store, Permission::View).await?).await?;
        let mut workers: Vec<WorkerStatus> =
            memdeck_supervisor::workers().into_iter().map(|it| it.0).collect();
        workers.sort_by_key(|worker| {
            (matches!(worker.state, WorkerState::Starting | WorkerState::Running), !worker.vital)
        });
        Ok(SystemHealth {
            troubles: self.troubles(actor)?,
            workers,
            heartbeat: row.map(|row| self.monitor.describe_heartbeat(row)),
        })
    }

    /// The worst first.
    pub fn troubles(&self, actor: &Actor) -> Result<Vec<SystemTrouble>> {
        actor.require(Permission::View)?;
        Ok(self.monitor.summary())
    }

    /// Why the control server is not ready, in words that anyone may read. Empty if it is.
    pub async fn why_not_ready(&self) -> Vec<String> {
        let mut causes: Vec<String> = self.monitor.why_not_ready();
        if causes.is_empty() && in_time(self.store.ping()).await.is_err() {
            causes.push(postgres_cause().to_owned());
        }
        causes
    }

    /// Sets the heartbeat, or changes it. The first call follows within seconds.
    pub async fn set_heartbeat(&self, actor: &Actor, wanted: HeartbeatChange) -> Result<Heartbeat> {
        actor.require(Permission::Manage)?;
        let seconds =
            wanted.interval_seconds.map(|it| in_range("interval_seconds", it, 1..=MAX_SECONDS));
        let seconds: Option<u32> = seconds.transpose()?;
        // The name is resolved before the change begins, as that holds up every other.
        let new_url: Option<(String, Vec<u8>)> = match wanted.url {
            Some(url) if !url.expose().is_empty() => {
                Some((check_url(&url).await?, self.store.vault.seal(&url)?))
            }
            _ => None,
        };
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let before: Option<HeartbeatRow> = monitoring::heartbeat(change.db()).await?;
        let (target, sealed) = (new_url.or(before.clone().map(|row| (row.target, row.sealed))))
            .ok_or_else(|| Problem::invalid("url", "Enter the URL to call."))?;
        let interval_seconds: u32 =
            seconds.or(before.as_ref().map(|row| row.interval_seconds)).unwrap_or(DEFAULT_SECONDS);
        let row = HeartbeatRow { target, sealed, interval_seconds };
        monitoring::set_heartbeat(change.db(), &row).await?;
        let fields = |row: &HeartbeatRow| {
            [("target", row.target.clone()), ("interval_seconds", row.interval_seconds.to_string())]
        };
        let edits = Edits::between(before.as_ref().map(fields), fields(&row));
        let message = format!("Set the heartbeat to {}, every {interval_seconds} s.", row.target);
        let event = NewEvent::new("console.heartbeat-set", "heartbeat", message);
        change.log(event.edits(edits)).await?;
        change.commit().await?;
        Ok(self.monitor.describe_heartbeat(row))
    }

    pub async fn remove_heartbeat(&self, actor: &Actor) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let target: Option<String> = monitoring::delete_heartbeat(change.db()).await?;
        let target: String = target.ok_or_else(|| Problem::not_found("There is no heartbeat."))?;
        let message = format!("Removed the heartbeat to {target}.");
        change.log(NewEvent::new("console.heartbeat-removed", "heartbeat", message)).await?;
        change.commit().await
    }

    /// The control servers that run, and those that have crashed within the hour.
    pub async fn consoles(&self, actor: &Actor) -> Result<Vec<ControlServer>> {
        consoles::all(&mut *actor.read(&self.store, Permission::View).await?).await
    }

    /// Fails at once while Postgres is known to be away, for a call that must not wait for it.
    pub fn require_postgres(&self) -> Result<()> {
        self.monitor.require_postgres()
    }

    /// The state of the installation, for whoever is asked to help with it.
    pub async fn diagnostic_report(&self, actor: &Actor) -> Result<Value> {
        actor.require(Permission::Administer)?;
        let mut report = json!({
            "made_at": Utc::now(),
            "version": env!("CARGO_PKG_VERSION"),
            "system": format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
            "cores": std::thread::available_parallelism().ok(),
            "consoles": self.consoles(actor).await?,
            "health": self.health(actor).await?,
            "gateways": gateways::describe_all(&self.hub),
        });
        let mut view = self.store.view().await?;
        diagnostics::fill(&mut view, &mut report).await?;
        view.commit().await.map(|()| report)
    }

    /// In Prometheus' text format. A tenant's people get their own buckets, and nothing else.
    pub async fn metrics(&self, actor: &Actor) -> Result<String> {
        actor.require(Permission::ViewBuckets)?;
        let gateways = actor.may(Permission::View).then(|| gateways::describe_all(&self.hub));
        self.metrics.render(actor.tenant_id(), gateways).await
    }
}
