//! Rolls seconds up into minutes and minutes into hours, and drops what is past its time.

use std::time::Duration;

use chrono::{NaiveDateTime, Utc};
use memdeck_model::events::Severity;
use sqlx::{AssertSqlSafe, PgConnection};
use tokio::time::sleep;

use super::{
    reader::{Grid, Whose, add_up, by_time},
    tiers::{Marks, Tier, floor, time},
    writer::insert,
};
use crate::{
    Actor, Control, Result,
    events::{self, Entry},
    store::OrProblem,
    workers::repeat,
};

const PAUSE: Duration = Duration::from_secs(5);
/// A minute is rolled up this many seconds after its end, so that few samples come late.
const GRACE: i64 = 7;
/// A gateway keeps an hour of seconds while it cannot report.
const MEASURED_KEPT: i64 = 2 * 3600;
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// How long samples are kept, by their step. None is kept longer than a coarser one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retention {
    pub seconds: Duration,
    pub minutes: Duration,
    pub hours: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        let [seconds, minutes, hours] = [1, 14 * 24, 400 * 24].map(Duration::from_hours);
        Self { seconds, minutes, hours }
    }
}

impl Retention {
    /// The oldest time that is read from `tier`. It is a coarser step more than was asked for, so
    /// that a chart of just that range can still be drawn from it.
    pub(super) fn shown_from(self, tier: Tier, now: i64) -> i64 {
        let kept = [self.seconds, self.minutes, self.hours].into_iter().skip(tier as usize).min();
        let start = now - kept.unwrap_or_default().as_secs().min(u32::MAX.into()) as i64;
        tier.coarser().map_or(floor(start, tier.step()), |coarser| start - coarser.step())
    }

    /// The oldest time that `tier` must hold: what is shown, in whole steps, or not yet rolled up.
    pub(super) fn start_of(self, tier: Tier, marks: Marks, now: i64) -> i64 {
        let shown = self.shown_from(tier, now);
        tier.coarser()
            .map_or(shown, |coarser| floor(shown, coarser.step()).min(marks.end_of(coarser)))
    }
}

/// Where `tier` can be rolled up to.
fn ripe(tier: Tier, finer: Tier, marks: Marks) -> i64 {
    floor(marks.end_of(finer).min(Utc::now().timestamp() - GRACE), tier.step())
}

impl Control {
    /// Never returns.
    pub(crate) async fn keep_history(&self) {
        repeat("history", || sleep(PAUSE), || self.tend_history()).await;
    }

    /// A worker's step.
    async fn tend_history(&self) -> Result<()> {
        self.forget_totals_of_the_gone();
        let mut marks = Marks::read(&mut *self.0.pool.acquire().await.or_problem()?).await?;
        // First, as a roll-up needs room.
        if self.0.monitor.disk().wants_history_dropped() {
            self.drop_oldest_history(marks).await?;
        }
        for (finer, tier) in [(Tier::Seconds, Tier::Minutes), (Tier::Minutes, Tier::Hours)] {
            while marks.end_of(tier) < ripe(tier, finer, marks) {
                marks = self.roll_up(finer, tier).await?;
            }
        }

        let (retention, now) = (self.0.retention, Utc::now().timestamp());
        for tier in Tier::ALL {
            self.drop_partitions(tier, retention.start_of(tier, marks, now)).await?;
        }
        sqlx::query(
            "with seconds as (delete from measured_seconds where at < $1)
             delete from gateway_runs where reported_at < $2",
        )
        .bind(time(now - MEASURED_KEPT))
        .bind(time(retention.shown_from(Tier::Hours, now)))
        .execute(&self.0.pool)
        .await
        .map(drop)
        .or_problem()
    }

    /// Rolls up the next step of `tier` that has any samples. Writers wait meanwhile, so each
    /// sample is either seen here, or finds the mark moved and adds itself.
    async fn roll_up(&self, finer: Tier, tier: Tier) -> Result<Marks> {
        let mut db = self.0.pool.begin().await.or_problem()?;
        let lock = sqlx::query("lock table rolled_up in exclusive mode");
        lock.execute(&mut *db).await.or_problem()?;
        let marks = Marks::read(&mut db).await?;
        let (from, mut to) = (marks.end_of(tier), ripe(tier, finer, marks));
        if let Some(oldest) = oldest_sample(&mut db, finer, from, to).await? {
            let start = floor(oldest, tier.step());
            to = start + tier.step();
            let grid = Grid::whole(&(start..to));
            let sums = add_up(&mut db, Whose::Everyone, &[(finer, start..to)], grid).await?;
            insert(&mut db, tier, sums.iter().collect()).await?;
        }
        Marks::advance(&mut db, tier, to.max(from)).await?;
        let marks = Marks::read(&mut db).await?;
        db.commit().await.or_problem()?;
        Ok(marks)
    }

    /// Gives up the oldest partition of seconds, or else of minutes, that a coarser tier holds the
    /// sums of. One a step, so that no more goes than the disk needs.
    async fn drop_oldest_history(&self, marks: Marks) -> Result<()> {
        for (tier, coarser) in [(Tier::Seconds, Tier::Minutes), (Tier::Minutes, Tier::Hours)] {
            let query = sqlx::query_scalar(
                "select min(substring(inhrelid::regclass::text from '_until_([0-9]{1,18})$')::bigint)
                 from pg_inherits where inhparent = $1::regclass",
            );
            let oldest: Option<i64> =
                query.bind(tier.table()).fetch_one(&self.0.pool).await.or_problem()?;
            let Some(end) = oldest.filter(|end| *end <= marks.end_of(coarser)) else { continue };
            if !self.drop_partitions(tier, end).await? {
                return Ok(());
            }
            let message = format!(
                "The disk is nearly full, so the history by the {} from before {} was dropped.",
                if tier == Tier::Seconds { "second" } else { "minute" },
                time(end).format("%F %T UTC")
            );
            tracing::warn!("{message}");
            let entry = Entry::new("console.history-dropped", "history", message);
            let mut db = self.0.pool.acquire().await.or_problem()?;
            return events::record(&mut db, &Actor::WORKER, entry.severity(Severity::Warning))
                .await;
        }
        Ok(())
    }

    /// Drops those that end by `start`, and tells whether any went.
    async fn drop_partitions(&self, tier: Tier, start: i64) -> Result<bool> {
        let expired = sqlx::query_scalar(
            "select name from pg_inherits, lateral (select inhrelid::regclass::text as name) as child
             where inhparent = $1::regclass and substring(name from '_until_([0-9]{1,18})$')::bigint <= $2",
        );
        let names: Vec<String> =
            expired.bind(tier.table()).bind(start).fetch_all(&self.0.pool).await.or_problem()?;
        if names.is_empty() {
            return Ok(false);
        }
        // Everyone waits behind a drop, so it gives way to a long reader such as a backup.
        let sql = format!("set local lock_timeout = '250ms'; drop table {}", names.join(", "));
        let mut db = self.0.pool.begin().await.or_problem()?;
        match sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *db).await {
            Ok(_) => db.commit().await.map(|()| true).or_problem(),
            Err(sqlx::Error::Database(error))
                if error.code().is_some_and(|code| code == LOCK_NOT_AVAILABLE) =>
            {
                db.rollback().await.map(|()| false).or_problem()
            }
            Err(error) => Err(error).or_problem(),
        }
    }
}

async fn oldest_sample(
    db: &mut PgConnection,
    tier: Tier,
    from: i64,
    to: i64,
) -> Result<Option<i64>> {
    let sql = format!(
        "select min(at at time zone 'UTC') from {} where at >= $1 and at < $2 and {}",
        tier.table(),
        by_time(1, 2)
    );
    let query = sqlx::query_scalar(AssertSqlSafe(sql)).bind(time(from)).bind(time(to));
    let oldest: Option<NaiveDateTime> = query.fetch_one(db).await.or_problem()?;
    Ok(oldest.map(|at| at.and_utc().timestamp()))
}
