//! Says what is wrong with Memdeck itself, from what the monitor has in memory.

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    alerts::{Alert, RuleKind, SubjectKind},
    consoles::ControlServer,
    events::Severity,
    format::bytes,
    system::{Disk, DiskState, SystemTrouble, WorkerState, WorkerStatus},
};
use memdeck_store::{consoles::SILENT_KEPT, disk};
use memdeck_supervisor::lock;
use tokio::time::Instant;

use super::{AWAY_AFTER, Monitor};
use crate::alerts::verdict::Verdict;

/// A worker with no good run for this long is in trouble.
const WORKER_GRACE: Duration = Duration::from_secs(10);
/// After this long with a vital one, another console may do better.
const HAND_OVER_AFTER: Duration = Duration::from_secs(30);
/// How long an alert waits for a run of a worker that has no task, as after a restart.
const WORKER_AWAITED: TimeDelta = TimeDelta::minutes(1);
const DISK_FULL: &str = "The disk of the data folder is full";

pub(crate) struct Trouble {
    pub kind: RuleKind,
    pub subject_kind: SubjectKind,
    pub subject: String,
    pub message: String,
}

/// Why Postgres does not answer, as far as this console can tell.
pub fn postgres_cause() -> &'static str {
    if disk::postgres_disk_is_full() { DISK_FULL } else { "Postgres is not answering" }
}

fn of_console(kind: RuleKind, id: &str, message: String) -> Trouble {
    Trouble { kind, subject_kind: SubjectKind::Console, subject: id.to_owned(), message }
}

fn is_given_up(console: &ControlServer) -> bool {
    (Utc::now() - console.last_seen_at).to_std().is_ok_and(|silence| silence > SILENT_KEPT)
}

fn troubles_of(console: &ControlServer) -> Vec<Trouble> {
    let ControlServer { gateway: id, host, address, .. } = console;
    let name = format!("the console on {host}, at {address}");
    let mut troubles: Vec<Trouble> = Vec::new();
    if !console.present {
        let since = console.last_seen_at.format("%F %T UTC");
        let message = format!("Memdeck has lost {name}. It was last seen at {since}.");
        troubles.extend(
            (!is_given_up(console)).then(|| of_console(RuleKind::ConsoleLost, id, message)),
        );
    } else if let Some(disk) = console.disk.filter(|disk| disk.state != DiskState::Ok) {
        let left = format!("{} of {} is left", bytes(disk.free_bytes), bytes(disk.total_bytes));
        if disk.state == DiskState::Full {
            let message = format!(
                "The disk is full for {name}. {left} in its data folder. History, moves, quotas, \
                 failover and alerts may stop until you make room."
            );
            troubles.push(of_console(RuleKind::DiskFull, id, message));
        }
        let message = format!("The disk is nearly full for {name}. {left} in its data folder.");
        troubles.push(of_console(RuleKind::DiskLow, id, message));
    }
    troubles
}

fn of_worker(worker: &WorkerStatus) -> Trouble {
    let WorkerStatus { name, state, .. } = worker;
    let cause: &str = match (state, &worker.last_error) {
        (WorkerState::Failing, Some(error)) => error,
        _ => "Its run does not end in time.",
    };
    Trouble {
        kind: RuleKind::WorkerStalled,
        subject_kind: SubjectKind::Worker,
        subject: name.clone(),
        message: format!("The worker “{name}” is {state}. {cause}"),
    }
}

fn verdict_on_worker(alert: &Alert) -> Verdict {
    let mut workers = memdeck_supervisor::workers().into_iter().map(|(worker, _)| worker);
    let is_overdue: bool = alert.no_data_since.is_some_and(|at| at + WORKER_AWAITED < Utc::now());
    match workers.find(|worker| worker.name == alert.subject) {
        Some(WorkerStatus { state: WorkerState::Running, last_run_at: Some(at), .. })
            if at > alert.fired_at =>
        {
            Verdict::Recovered("The worker runs again.".to_owned())
        }
        None | Some(WorkerStatus { state: WorkerState::Running, .. }) if is_overdue => {
            Verdict::Ended(
                "The task that failed is gone, and the worker has not run since.".to_owned(),
            )
        }
        _ => Verdict::NoData("It has had no good run yet.".to_owned()),
    }
}

fn verdict_on_disk(kind: RuleKind, disk: Option<Disk>) -> Verdict {
    let worst_left = if kind == RuleKind::DiskFull { DiskState::Low } else { DiskState::Ok };
    match disk.filter(|disk| disk.state == DiskState::Ok || disk.state == worst_left) {
        Some(disk) => Verdict::Recovered(format!("The disk has {} free.", bytes(disk.free_bytes))),
        None => Verdict::NoData("The disk has not been measured yet.".to_owned()),
    }
}

impl Monitor {
    /// Those with no good run for `long`, not counting the time in which they could not have had one.
    fn workers_down_for(&self, long: Duration) -> Vec<WorkerStatus> {
        let excused_until: Option<Instant> = {
            let state = lock(&self.0.state);
            state.outage.as_ref().map(|_| Instant::now()).or(state.recovered_at)
        };
        let is_down = |since: Instant| since.max(excused_until.unwrap_or(since)).elapsed() >= long;
        let workers = memdeck_supervisor::workers().into_iter();
        workers.filter(|(_, since)| since.is_some_and(is_down)).map(|(worker, _)| worker).collect()
    }

    /// Each console speaks for its own way to Postgres, and the leader for all else.
    pub(super) fn troubles(&self) -> Vec<Trouble> {
        let (outage, mut consoles) = {
            let state = lock(&self.0.state);
            (state.outage.clone(), state.consoles.clone())
        };
        let mut troubles: Vec<Trouble> = Vec::new();
        if let Some((_, cause)) = outage {
            let (host, address) = (&self.0.own.host, &self.0.own.address);
            let message =
                format!("The console on {host}, at {address}, has lost Postgres. {cause}");
            troubles.push(of_console(RuleKind::PostgresDown, &self.0.id, message));
        }
        if self.leads() {
            for own in consoles.iter_mut().filter(|console| console.gateway == self.0.id) {
                (own.present, own.disk) = (true, self.0.disk.last());
            }
            troubles.extend(consoles.iter().flat_map(troubles_of));
            troubles.extend(self.workers_down_for(WORKER_GRACE).iter().map(of_worker));
        }
        troubles
    }

    /// For an alert that is no longer among [`Self::troubles`].
    pub(super) fn verdict(&self, alert: &Alert) -> Verdict {
        let (console, is_cut_off): (Option<ControlServer>, bool) = {
            let state = lock(&self.0.state);
            let console = state.consoles.iter().find(|it| it.gateway == alert.subject);
            (console.cloned(), state.outage.is_some())
        };
        let is_own: bool = alert.subject == self.0.id;
        let [no_data, recovered, ended] = [Verdict::NoData, Verdict::Recovered, Verdict::Ended]
            .map(|verdict| move |words: &str| verdict(words.to_owned()));
        match (alert.kind, console) {
            (RuleKind::PostgresDown, _) if is_own => recovered("Postgres answers again."),
            _ if !self.leads() => ended("The console that raised it no longer leads."),
            (RuleKind::WorkerStalled, _) => verdict_on_worker(alert),
            (RuleKind::DiskLow | RuleKind::DiskFull, _) if is_own => {
                verdict_on_disk(alert.kind, self.0.disk.last())
            }
            // What is known of the others is from before.
            _ if is_cut_off => no_data("Postgres is not answering."),
            (_, None) => ended("The console has left."),
            (_, Some(console)) if is_given_up(&console) => {
                ended("The console has been gone for an hour, and is no longer watched.")
            }
            (_, Some(console)) if !console.present => no_data("The console is absent."),
            (RuleKind::PostgresDown, _) => recovered("Postgres answers again."),
            (RuleKind::ConsoleLost, _) => recovered("The console is back."),
            (_, Some(console)) => verdict_on_disk(alert.kind, console.disk),
        }
    }

    pub fn summary(&self) -> Vec<SystemTrouble> {
        let troubles: Vec<Trouble> = self.troubles();
        let is_full =
            |id: &str| troubles.iter().any(|it| it.kind == RuleKind::DiskFull && it.subject == id);
        let describe = |trouble: &Trouble| {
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

    pub fn why_not_ready(&self) -> Vec<String> {
        if self.0.disk.is_full() {
            return vec![DISK_FULL.to_owned()];
        }
        let outage: Option<Instant> = lock(&self.0.state).outage.as_ref().map(|(since, _)| *since);
        if outage.is_some_and(|since| since.elapsed() >= AWAY_AFTER) {
            return vec![postgres_cause().to_owned()];
        }
        let vital = self.workers_down_for(WORKER_GRACE).into_iter().filter(|worker| worker.vital);
        vital.map(|worker| format!("The worker “{}” is {}", worker.name, worker.state)).collect()
    }

    /// Why another console should lead in this one's place, if one can.
    pub fn cause_to_hand_over(&self) -> Option<String> {
        let can_lead = |console: &ControlServer| {
            let is_full = console.disk.is_some_and(|disk| disk.state == DiskState::Full);
            console.gateway != self.0.id && console.present && !is_full
        };
        if !lock(&self.0.state).consoles.iter().any(can_lead) {
            return None;
        }
        if self.0.disk.is_full() {
            return Some(DISK_FULL.to_owned());
        }
        let mut down = self.workers_down_for(HAND_OVER_AFTER).into_iter();
        down.find(|worker| worker.vital).map(|worker| of_worker(&worker).message)
    }
}
