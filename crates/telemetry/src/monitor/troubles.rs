//! Says what is wrong with Memdeck itself, from what the monitor has in memory. No I/O, and no clock.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    alerts::{Alert, RuleKind, SubjectKind},
    consoles::ControlServer,
    events::Severity,
    format::bytes,
    problem::Problem,
    system::{Disk, DiskState, SystemTrouble, WorkerState, WorkerStatus},
};
use memdeck_store::{consoles::SILENT_KEPT, lease::ServerIdentity};
use tokio::time::Instant;

use crate::alerts::conditions::AlertVerdict;

/// One slow answer is no outage.
const AWAY_AFTER: Duration = Duration::from_secs(2);
/// A worker with no good run for this long is in trouble.
const WORKER_GRACE: Duration = Duration::from_secs(10);
/// After this long with a vital one, another control server may do better.
const HAND_OVER_AFTER: Duration = Duration::from_secs(30);
/// How long an alert waits for a run of a worker that has no task, as after a restart.
const WORKER_AWAITED: TimeDelta = TimeDelta::minutes(1);
pub const DISK_FULL: &str = "The disk of the data folder is full";

pub(crate) struct OwnTrouble {
    pub kind: RuleKind,
    pub subject_kind: SubjectKind,
    pub subject: String,
    pub message: String,
}

/// What the monitor last learned from Postgres.
#[derive(Clone, Default)]
pub struct PostgresStatus {
    /// Since when Postgres has not answered, and why.
    outage: Option<(Instant, Problem)>,
    /// When Postgres last came back, or its disk was last full.
    pub recovered_at: Option<Instant>,
    pub servers: Vec<ControlServer>,
}

impl PostgresStatus {
    pub fn note(&mut self, problem: Option<&Problem>, now: Instant) {
        let since: Option<Instant> = self.outage.take().map(|(since, _)| since);
        self.outage = problem.map(|it| (since.unwrap_or(now), it.clone()));
        self.recovered_at = since.map(|_| now).or(self.recovered_at);
    }

    pub fn lasting_outage(&self, now: Instant) -> Option<&Problem> {
        self.outage.as_ref().filter(|(since, _)| now - *since >= AWAY_AFTER).map(|(_, why)| why)
    }
}

/// All that one control server knows of Memdeck's health at one moment.
pub struct SystemState<'a> {
    pub now: Instant,
    pub time: DateTime<Utc>,
    pub id: &'a str,
    pub own: &'a ServerIdentity,
    pub disk: Option<Disk>,
    pub postgres: PostgresStatus,
    /// Each with the time since which it has had no good run.
    pub workers: Vec<(WorkerStatus, Option<Instant>)>,
}

fn is_full(disk: Option<Disk>) -> bool {
    disk.is_some_and(|disk| disk.state == DiskState::Full)
}

fn of_server(kind: RuleKind, id: &str, message: String) -> OwnTrouble {
    OwnTrouble { kind, subject_kind: SubjectKind::Console, subject: id.to_owned(), message }
}

fn is_given_up(server: &ControlServer, now: DateTime<Utc>) -> bool {
    (now - server.last_seen_at).to_std().is_ok_and(|silence| silence > SILENT_KEPT)
}

fn troubles_of(server: &ControlServer, now: DateTime<Utc>) -> Vec<OwnTrouble> {
    let ControlServer { gateway: id, host, address, .. } = server;
    let name = format!("the control server on {host}, at {address}");
    let mut troubles: Vec<OwnTrouble> = Vec::new();
    if !server.present {
        let since = server.last_seen_at.format("%F %T UTC");
        let message = format!("Memdeck has lost {name}. It was last seen at {since}.");
        let lost: OwnTrouble = of_server(RuleKind::ConsoleLost, id, message);
        troubles.extend((!is_given_up(server, now)).then_some(lost));
    } else if let Some(disk) = server.disk.filter(|disk| disk.state != DiskState::Ok) {
        let left = format!("{} of {} is left", bytes(disk.free_bytes), bytes(disk.total_bytes));
        if disk.state == DiskState::Full {
            let message = format!(
                "The disk is full for {name}. {left} in its data folder. History, moves, quotas, \
                 failover and alerts may stop until you make room."
            );
            troubles.push(of_server(RuleKind::DiskFull, id, message));
        }
        let message = format!("The disk is nearly full for {name}. {left} in its data folder.");
        troubles.push(of_server(RuleKind::DiskLow, id, message));
    }
    troubles
}

fn of_worker(worker: &WorkerStatus) -> OwnTrouble {
    let WorkerStatus { name, state, .. } = worker;
    let cause: &str = match (state, &worker.last_error) {
        (WorkerState::Failing, Some(error)) => error,
        _ => "Its run does not end in time.",
    };
    let message = format!("The worker “{name}” is {state}. {cause}");
    let (kind, subject_kind) = (RuleKind::WorkerStalled, SubjectKind::Worker);
    OwnTrouble { kind, subject_kind, subject: name.clone(), message }
}

fn verdict_on_worker(alert: &Alert, state: &SystemState) -> AlertVerdict {
    let mut workers = state.workers.iter().map(|(worker, _)| worker);
    let is_overdue: bool = alert.no_data_since.is_some_and(|at| at + WORKER_AWAITED < state.time);
    match workers.find(|worker| worker.name == alert.subject) {
        Some(WorkerStatus { state: WorkerState::Running, last_run_at: Some(at), .. })
            if *at > alert.fired_at =>
        {
            AlertVerdict::Recovered("The worker runs again.".to_owned())
        }
        None | Some(WorkerStatus { state: WorkerState::Running, .. }) if is_overdue => {
            let words = "The task that failed is gone, and the worker has not run since.";
            AlertVerdict::Ended(words.to_owned())
        }
        _ => AlertVerdict::NoData("It has had no good run yet.".to_owned()),
    }
}

fn verdict_on_disk(kind: RuleKind, disk: Option<Disk>) -> AlertVerdict {
    let worst_left = if kind == RuleKind::DiskFull { DiskState::Low } else { DiskState::Ok };
    match disk.filter(|disk| disk.state == DiskState::Ok || disk.state == worst_left) {
        Some(it) => AlertVerdict::Recovered(format!("The disk has {} free.", bytes(it.free_bytes))),
        None => AlertVerdict::NoData("The disk has not been measured yet.".to_owned()),
    }
}

impl SystemState<'_> {
    /// Whether it led when Postgres last answered.
    pub fn leads(&self) -> bool {
        self.postgres.servers.iter().any(|it| it.leads && it.gateway == self.id)
    }

    /// Those with no good run for `long`, not counting the time in which they could not have had one.
    fn workers_down_for(&self, long: Duration) -> impl Iterator<Item = &WorkerStatus> {
        let excused =
            self.postgres.outage.as_ref().map(|_| self.now).or(self.postgres.recovered_at);
        let is_down = move |since: Instant| self.now - since.max(excused.unwrap_or(since)) >= long;
        self.workers.iter().filter(move |(_, since)| since.is_some_and(is_down)).map(|it| &it.0)
    }

    /// Each control server speaks for its own way to Postgres, and the leader for all else.
    pub fn troubles(&self) -> Vec<OwnTrouble> {
        let mut troubles: Vec<OwnTrouble> = Vec::new();
        if let Some((_, cause)) = &self.postgres.outage {
            let ServerIdentity { host, address, .. } = self.own;
            let message =
                format!("The control server on {host}, at {address}, has lost Postgres. {cause}");
            troubles.push(of_server(RuleKind::PostgresDown, self.id, message));
        }
        if self.leads() {
            for mut server in self.postgres.servers.iter().cloned() {
                if server.gateway == self.id {
                    (server.present, server.disk) = (true, self.disk);
                }
                troubles.extend(troubles_of(&server, self.time));
            }
            troubles.extend(self.workers_down_for(WORKER_GRACE).map(of_worker));
        }
        troubles
    }

    /// For an alert that is no longer among [`Self::troubles`].
    pub fn verdict(&self, alert: &Alert) -> AlertVerdict {
        let server = self.postgres.servers.iter().find(|it| it.gateway == alert.subject);
        let is_own: bool = alert.subject == self.id;
        let [no_data, recovered, ended] =
            [AlertVerdict::NoData, AlertVerdict::Recovered, AlertVerdict::Ended]
                .map(|verdict| move |words: &str| verdict(words.to_owned()));
        match (alert.kind, server) {
            (RuleKind::PostgresDown, _) if is_own => recovered("Postgres answers again."),
            _ if !self.leads() => ended("The control server that raised it no longer leads."),
            (RuleKind::WorkerStalled, _) => verdict_on_worker(alert, self),
            (RuleKind::DiskLow | RuleKind::DiskFull, _) if is_own => {
                verdict_on_disk(alert.kind, self.disk)
            }
            // What is known of the others is from before.
            _ if self.postgres.outage.is_some() => no_data("Postgres is not answering."),
            (_, None) => ended("The control server has left."),
            (_, Some(server)) if is_given_up(server, self.time) => {
                ended("The control server has been gone for an hour, and is no longer watched.")
            }
            (_, Some(server)) if !server.present => no_data("The control server is absent."),
            (RuleKind::PostgresDown, _) => recovered("Postgres answers again."),
            (RuleKind::ConsoleLost, _) => recovered("The control server is back."),
            (_, Some(server)) => verdict_on_disk(alert.kind, server.disk),
        }
    }

    pub fn summary(&self) -> Vec<SystemTrouble> {
        let troubles: Vec<OwnTrouble> = self.troubles();
        let is_full =
            |id: &str| troubles.iter().any(|it| it.kind == RuleKind::DiskFull && it.subject == id);
        let describe = |trouble: &OwnTrouble| {
            let severity: Severity = match trouble.kind {
                // Whoever could ask has just been answered by Postgres.
                RuleKind::PostgresDown => return None,
                RuleKind::DiskLow if is_full(&trouble.subject) => return None,
                RuleKind::DiskLow | RuleKind::ConsoleLost => Severity::Warning,
                _ => Severity::Error,
            };
            Some(SystemTrouble { severity, message: trouble.message.clone() })
        };
        let mut summary: Vec<SystemTrouble> = troubles.iter().filter_map(describe).collect();
        summary.sort_by_key(|trouble| trouble.severity != Severity::Error);
        summary
    }

    pub fn why_not_ready(&self, postgres_cause: fn() -> &'static str) -> Vec<String> {
        if is_full(self.disk) {
            return vec![DISK_FULL.to_owned()];
        }
        if self.postgres.lasting_outage(self.now).is_some() {
            return vec![postgres_cause().to_owned()];
        }
        let vital = self.workers_down_for(WORKER_GRACE).filter(|worker| worker.vital);
        vital.map(|worker| format!("The worker “{}” is {}", worker.name, worker.state)).collect()
    }

    pub fn cause_to_hand_over(&self) -> Option<String> {
        let mut others = self.postgres.servers.iter().filter(|it| it.gateway != self.id);
        others.find(|it| it.present && !is_full(it.disk))?;
        if is_full(self.disk) {
            return Some(DISK_FULL.to_owned());
        }
        self.workers_down_for(HAND_OVER_AFTER).find(|it| it.vital).map(|it| of_worker(it).message)
    }
}
