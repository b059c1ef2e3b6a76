//! Runs the workers. Each wakes on a timer, reads the present state and takes the next idempotent
//! step, so the next tick is the retry.

use std::time::Duration;

use chrono::Utc;
use memdeck_model::problem::ProblemKind;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Control, Result,
    store::{CONNECT_WAIT, OrProblem},
};

/// Nodes are read as each second begins. By this far into it, the healthy ones have answered.
const AFTER_READINGS: Duration = Duration::from_millis(120);
const STEP_LIMIT: Duration = Duration::from_secs(30);
const DELIVERIES_KEPT: Duration = Duration::from_secs(30 * 24 * 3600);
/// How long events, alerts, finished operations and retired tokens are kept.
const LOG_KEPT: Duration = Duration::from_secs(400 * 24 * 3600);

/// Sleeps until `offset` into the next second of the wall clock, and returns that Unix second.
pub(crate) async fn next_second(offset: Duration) -> i64 {
    let into_second = Duration::from_nanos(Utc::now().timestamp_subsec_nanos().into());
    sleep(Duration::from_secs(1).saturating_sub(into_second) + offset).await;
    (Utc::now() + Duration::from_millis(10)).timestamp()
}

/// Runs `step` and `pause` in turn, for ever. A lasting failure is logged once.
pub(crate) async fn repeat<P: Future, S: Future<Output = Result<()>>>(
    name: &str,
    pause: impl Fn() -> P,
    step: impl Fn() -> S,
) {
    let mut failing = false;
    loop {
        let failure = match timeout(STEP_LIMIT, step()).await {
            Ok(Ok(())) => None,
            // Its subject was deleted meanwhile.
            Ok(Err(problem)) if problem.kind == ProblemKind::NotFound => None,
            Ok(Err(problem)) => Some(problem.message),
            Err(_) => Some("It timed out.".to_owned()),
        };
        match &failure {
            Some(cause) if !failing => tracing::warn!(worker = name, cause, "paused"),
            None if failing => tracing::info!(worker = name, "resumed"),
            _ => {}
        }
        failing = failure.is_some();
        pause().await;
    }
}

impl Control {
    /// Runs the workers until `stop`, and then stores what they still hold.
    pub async fn run_workers(&self, stop: CancellationToken) {
        let each_second = || next_second(AFTER_READINGS);
        let memory = tokio::sync::Mutex::default();
        let workers = async {
            tokio::join!(
                self.collect(),
                self.drive_operations(),
                self.sweep(),
                self.keep_history(),
                self.keep_insight(),
                self.keep_cached_names(),
                self.run_key_jobs(),
                self.raise_alerts(),
                self.follow_names(),
                repeat("samples", each_second, || self.store_and_announce()),
                repeat(
                    "health",
                    || sleep(Duration::from_millis(250)),
                    || self.check_health(&memory)
                ),
                repeat("snapshot", each_second, || self.refresh_snapshot()),
                repeat("flushes", each_second, || self.settle_flushes()),
                repeat("gateways", each_second, || self.save_gateways()),
                repeat("tokens", each_second, || self.load_gateway_tokens()),
                repeat("retention", || sleep(Duration::from_secs(60)), || self.drop_expired()),
            )
        };
        stop.run_until_cancelled(workers).await;
        let _ = timeout(CONNECT_WAIT, async {
            tokio::join!(self.store_samples(), self.save_gateways())
        })
        .await;
    }

    async fn store_and_announce(&self) -> Result<()> {
        let stored = self.store_samples().await;
        self.announce();
        stored
    }

    /// A worker's step: deletes what is past its time.
    async fn drop_expired(&self) -> Result<()> {
        /// Rows to a statement, so that none runs long.
        const BATCH: u64 = 20_000;
        for (table, condition, kept) in [
            ("invitations", "expires_at", Duration::ZERO),
            ("logins", "expires_at", Duration::ZERO),
            ("events", "at", LOG_KEPT),
            ("alerts", "resolved_at", LOG_KEPT),
            ("alert_silences", "until", Duration::ZERO),
            ("alert_outbox", "state <> 'pending' and at", DELIVERIES_KEPT),
            ("operations", "finished_at", LOG_KEPT),
            ("retired_tokens", "retired_at", LOG_KEPT),
        ] {
            let sql = format!(
                "delete from {table} where ctid = any (array(
                     select ctid from {table} where {condition} < now() - $1 limit {BATCH}))"
            );
            let delete =
                || sqlx::query(sqlx::AssertSqlSafe(sql.as_str())).bind(kept).execute(&self.0.pool);
            while delete().await.or_problem()?.rows_affected() == BATCH {}
        }
        Ok(())
    }
}
