//! The URL that the leader calls while it is ready, so that an outside monitor notices silence.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{names::Secret, system::Heartbeat};
use memdeck_store::{PgConnection, Result, sql};
use memdeck_supervisor::lock;
use sqlx::FromRow;
use tokio::time::{Instant, timeout};

use super::Monitor;
use crate::alerts::webhook;

pub const DEFAULT_SECONDS: u32 = 60;
pub const MAX_SECONDS: u32 = 3600;
const CALL_LIMIT: Duration = Duration::from_secs(10);
/// After a call that failed or was left out, unless the interval is shorter.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, FromRow)]
pub struct HeartbeatRow {
    pub target: String,
    pub sealed: Vec<u8>,
    #[sqlx(try_from = "i32")]
    pub interval_seconds: u32,
}

/// How the calls have gone.
#[derive(Default)]
pub(crate) struct Status {
    /// What the rest is about.
    of: Option<HeartbeatRow>,
    next_at: Option<Instant>,
    last_sent_at: Option<DateTime<Utc>>,
    problem: Option<String>,
}

pub async fn find(db: &mut PgConnection) -> Result<Option<HeartbeatRow>> {
    sql!("select * from heartbeat").optional(db).await
}

impl Monitor {
    /// A worker's step.
    pub(super) async fn send_heartbeat(&self) -> Result<()> {
        let row: Option<HeartbeatRow> = lock(&self.0.state).heartbeat.clone();
        let Some(row) = row.filter(|_| self.leads()) else { return Ok(()) };
        {
            let mut status = lock(&self.0.heartbeat);
            if status.of.as_ref() != Some(&row) {
                *status = Status { of: Some(row.clone()), ..Status::default() };
            }
            if status.next_at.is_some_and(|at| Instant::now() < at) {
                return Ok(());
            }
        }
        let (started, interval) =
            (Instant::now(), Duration::from_secs(row.interval_seconds.into()));
        let problem: Option<String> = self.call(&row).await.err();
        let mut status = lock(&self.0.heartbeat);
        match &problem {
            None => status.last_sent_at = Some(Utc::now()),
            Some(cause) if status.problem != problem => tracing::warn!(cause, "no heartbeat"),
            Some(_) => {}
        }
        let pause: Duration = if problem.is_some() { RETRY.min(interval) } else { interval };
        (status.next_at, status.problem) = (Some(started + pause), problem);
        Ok(())
    }

    async fn call(&self, row: &HeartbeatRow) -> Result<(), String> {
        if let Some(cause) = self.why_not_ready().first() {
            return Err(format!("It is left out while Memdeck is not ready. {cause}."));
        }
        let vault = lock(&self.0.state).vault.clone();
        let url: Secret = (vault.and_then(|vault| vault.unseal(&row.sealed)))
            .ok_or("Its URL was encrypted with another key file. Enter it again.")?;
        let silent = |_| Err(format!("There was no answer within {} s.", CALL_LIMIT.as_secs()));
        timeout(CALL_LIMIT, webhook::get(&url)).await.unwrap_or_else(silent)
    }

    pub fn describe_heartbeat(&self, row: HeartbeatRow) -> Heartbeat {
        let status = lock(&self.0.heartbeat);
        let status: Option<&Status> = Some(&*status).filter(|it| it.of.as_ref() == Some(&row));
        Heartbeat {
            target: row.target,
            interval_seconds: row.interval_seconds,
            last_sent_at: status.and_then(|status| status.last_sent_at),
            problem: status.and_then(|status| status.problem.clone()),
        }
    }
}
