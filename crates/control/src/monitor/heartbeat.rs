//! The URL that the leader calls while it is ready, so that an outside monitor notices silence.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::Secret,
    problem::{Problem, in_range},
    system::{Heartbeat, HeartbeatChange},
};
use sqlx::{FromRow, PgConnection};
use tokio::time::{Instant, timeout};

use super::Monitor;
use crate::{
    Actor, Control, Result,
    access::Permission,
    alerts::{check_url, webhook},
    events::{Edits, Entry},
    lock,
    store::OrProblem,
};

const DEFAULT_SECONDS: u32 = 60;
const MAX_SECONDS: u32 = 3600;
const CALL_LIMIT: Duration = Duration::from_secs(10);
/// After a call that failed or was left out, unless the interval is shorter.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, FromRow)]
pub(super) struct HeartbeatRow {
    target: String,
    sealed: Vec<u8>,
    #[sqlx(try_from = "i32")]
    interval_seconds: u32,
}

/// How the calls have gone.
#[derive(Default)]
pub(super) struct Status {
    /// What the rest is about.
    of: Option<HeartbeatRow>,
    next_at: Option<Instant>,
    last_sent_at: Option<DateTime<Utc>>,
    problem: Option<String>,
}

pub(super) async fn find(db: &mut PgConnection) -> Result<Option<HeartbeatRow>> {
    sqlx::query_as("select * from heartbeat").fetch_optional(db).await.or_problem()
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

    pub(super) fn describe_heartbeat(&self, row: HeartbeatRow) -> Heartbeat {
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

impl Control {
    /// Sets the heartbeat, or changes it. The first call follows within seconds.
    pub async fn set_heartbeat(&self, actor: &Actor, wanted: HeartbeatChange) -> Result<Heartbeat> {
        actor.require(Permission::Manage)?;
        let seconds =
            wanted.interval_seconds.map(|it| in_range("interval_seconds", it, 1..=MAX_SECONDS));
        let seconds: Option<u32> = seconds.transpose()?;
        // The name is resolved before the change begins, as that holds up every other.
        let new_url: Option<(String, Vec<u8>)> = match wanted.url {
            Some(url) if !url.expose().is_empty() => {
                Some((check_url(&url).await?, self.0.vault.seal(&url)?))
            }
            _ => None,
        };
        let mut change = self.change(actor).await?;
        let before: Option<HeartbeatRow> = find(change.db()).await?;
        let (target, sealed) = (new_url.or(before.clone().map(|row| (row.target, row.sealed))))
            .ok_or_else(|| Problem::invalid("url", "Enter the URL to call."))?;
        let interval_seconds: u32 =
            seconds.or(before.as_ref().map(|row| row.interval_seconds)).unwrap_or(DEFAULT_SECONDS);
        let row = HeartbeatRow { target, sealed, interval_seconds };
        let query = sqlx::query(
            "insert into heartbeat (target, sealed, interval_seconds) values ($1, $2, $3)
             on conflict (singleton) do update set target = $1, sealed = $2, interval_seconds = $3",
        );
        let query = query.bind(&row.target).bind(&row.sealed).bind(interval_seconds as i32);
        query.execute(change.db()).await.or_problem()?;
        let fields = |row: &HeartbeatRow| {
            [("target", row.target.clone()), ("interval_seconds", row.interval_seconds.to_string())]
        };
        let edits = Edits::between(before.as_ref().map(fields), fields(&row));
        let message = format!("Set the heartbeat to {}, every {interval_seconds} s.", row.target);
        change.log(Entry::new("console.heartbeat-set", "heartbeat", message).edits(edits)).await?;
        change.commit().await?;
        Ok(self.0.monitor.describe_heartbeat(row))
    }

    pub async fn remove_heartbeat(&self, actor: &Actor) -> Result<()> {
        let mut change = self.change(actor).await?;
        let query = sqlx::query_scalar("delete from heartbeat returning target");
        let target: Option<String> = query.fetch_optional(change.db()).await.or_problem()?;
        let target: String = target.ok_or_else(|| Problem::not_found("There is no heartbeat."))?;
        let message = format!("Removed the heartbeat to {target}.");
        change.log(Entry::new("console.heartbeat-removed", "heartbeat", message)).await?;
        change.commit().await
    }
}
