//! The URL that the leader calls while it is ready, so that an outside monitor notices silence.

use std::{sync::Mutex, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_model::{names::Secret, system::Heartbeat};
use memdeck_store::{monitoring::HeartbeatRow, vault::Vault};
use memdeck_supervisor::lock;
use tokio::time::Instant;

use crate::alerts::{channels::within, webhook};

const CALL_LIMIT: Duration = Duration::from_secs(10);
/// After a call that failed or was left out, unless the interval is shorter.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct HeartbeatCaller(Mutex<HeartbeatStatus>);

/// How the calls have gone.
#[derive(Clone, Default)]
struct HeartbeatStatus {
    /// What the rest is about.
    of: Option<HeartbeatRow>,
    next_at: Option<Instant>,
    last_sent_at: Option<DateTime<Utc>>,
    problem: Option<String>,
}

impl HeartbeatCaller {
    pub fn configure(&self, row: Option<HeartbeatRow>) {
        let mut status = lock(&self.0);
        if status.of != row {
            *status = HeartbeatStatus { of: row, ..HeartbeatStatus::default() };
        }
    }

    pub async fn call_if_due(&self, vault: Option<Vault>, why_not_ready: impl Fn() -> Vec<String>) {
        let (HeartbeatStatus { of, next_at, .. }, started) =
            (lock(&self.0).clone(), Instant::now());
        let Some(row) = of.filter(|_| next_at.is_none_or(|at| at <= started)) else { return };
        let problem: Option<String> = match why_not_ready().first() {
            Some(cause) => Some(format!("It is left out while Memdeck is not ready. {cause}.")),
            None => call(&row, vault).await.err(),
        };
        let mut status = lock(&self.0);
        match &problem {
            _ if status.of.as_ref() != Some(&row) => return,
            None => status.last_sent_at = Some(Utc::now()),
            Some(cause) if status.problem != problem => tracing::warn!(cause, "no heartbeat"),
            Some(_) => {}
        }
        let interval = Duration::from_secs(row.interval_seconds.into());
        let pause: Duration = if problem.is_some() { RETRY.min(interval) } else { interval };
        (status.next_at, status.problem) = (Some(started + pause), problem);
    }

    pub fn describe(&self, row: HeartbeatRow) -> Heartbeat {
        let status = Some(lock(&self.0).clone()).filter(|it| it.of.as_ref() == Some(&row));
        let HeartbeatStatus { last_sent_at, problem, .. } = status.unwrap_or_default();
        let HeartbeatRow { target, interval_seconds, .. } = row;
        Heartbeat { target, interval_seconds, last_sent_at, problem }
    }
}

async fn call(row: &HeartbeatRow, vault: Option<Vault>) -> Result<(), String> {
    let url: Secret = (vault.and_then(|vault| vault.unseal(&row.sealed)))
        .ok_or("Its URL was encrypted with another key file. Enter it again.")?;
    within(CALL_LIMIT, webhook::get(&url)).await
}
