//! Runs the workers. Each wakes on a timer, reads the present state and takes the next idempotent
//! step, so the next tick is the retry.

use std::time::Duration;

use chrono::Utc;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

pub(crate) use crate::supervisor::repeat;
use crate::{
    Control, Result,
    store::{CONNECT_WAIT, OrProblem},
    supervisor::supervise,
};

/// Nodes are read as each second begins. By this far into it, the healthy ones have answered.
const AFTER_READINGS: Duration = Duration::from_millis(120);
const HEALTH_PAUSE: Duration = Duration::from_millis(250);
const DELIVERIES_KEPT: Duration = Duration::from_secs(30 * 24 * 3600);
/// How long events, alerts, finished operations and retired tokens are kept.
const LOG_KEPT: Duration = Duration::from_secs(400 * 24 * 3600);

/// Sleeps until `offset` into the next second of the wall clock, and returns that Unix second.
pub(crate) async fn next_second(offset: Duration) -> i64 {
    let into_second = Duration::from_nanos(Utc::now().timestamp_subsec_nanos().into());
    sleep(Duration::from_secs(1).saturating_sub(into_second) + offset).await;
    (Utc::now() + Duration::from_millis(10)).timestamp()
}

/// Gives each expression a task of its own, in which `$name` is a handle on `$control`. So one that
/// blocks its thread holds up no other.
macro_rules! spawn_each {
    ($name:ident = $control:expr; $($worker:expr,)+) => {{
        let mut tasks: JoinSet<()> = JoinSet::new();
        $(
            let $name: Control = $control.clone();
            tasks.spawn(async move { $worker.await });
        )+
        tasks
    }};
}

impl Control {
    /// Runs the workers until `stop`, and then stores what they still hold.
    pub async fn run_workers(&self, stop: CancellationToken) {
        let each_second = || next_second(AFTER_READINGS);
        let memory = tokio::sync::Mutex::default();
        let mut workers = spawn_each!(control = self;
            supervise("collector", || control.collect()),
            supervise("operations", || control.drive_operations()),
            supervise("sweeper", || control.sweep()),
            control.keep_history(),
            control.keep_insight(),
            control.keep_cached_names(),
            control.run_key_jobs(),
            control.raise_alerts(),
            control.follow_names(),
            repeat("samples", each_second, || control.store_and_announce()),
            repeat("health", || sleep(HEALTH_PAUSE), || control.check_health(&memory)),
            repeat("snapshot", each_second, || control.refresh_snapshot()),
            repeat("flushes", each_second, || control.settle_flushes()),
            repeat("gateways", each_second, || control.save_gateways()),
            repeat("tokens", each_second, || control.load_gateway_tokens()),
            repeat("retention", || sleep(Duration::from_secs(60)), || control.drop_expired()),
        );
        stop.cancelled().await;
        workers.shutdown().await;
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
            ("removed_nodes", "removed_at", LOG_KEPT),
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
