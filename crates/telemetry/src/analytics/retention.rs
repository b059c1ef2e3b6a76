//! Rolls seconds up into minutes and minutes into hours, and drops what is past its time.

use std::time::Duration;

use chrono::{NaiveDateTime, Utc};
use memdeck_model::events::Severity;
use memdeck_store::{
    PgConnection, Result,
    errors::OrProblem,
    events::{self, Author, NewEvent},
    history::{
        reader::{Grid, Whose, add_up, by_time},
        tiers::{Marks, Tier, floor, time},
        writer::insert,
    },
    query::unprepared,
    sql,
};
use memdeck_supervisor::repeat;
use sqlx::AssertSqlSafe;
use tokio::time::sleep;

use super::history::History;

const PAUSE: Duration = Duration::from_secs(5);
/// A minute is rolled up this many seconds after its end, so that few samples come late.
const GRACE: i64 = 7;
/// A gateway keeps an hour of seconds while it cannot report.
const MEASURED_KEPT: i64 = 2 * 3600;
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// Where `tier` can be rolled up to.
fn ripe(tier: Tier, finer: Tier, marks: Marks) -> i64 {
    floor(marks.end_of(finer).min(Utc::now().timestamp() - GRACE), tier.step())
}

impl History {
    /// Never returns.
    pub(crate) async fn keep_history(&self) {
        repeat("history", || sleep(PAUSE), || self.tend_history()).await;
    }

    /// A worker's step.
    async fn tend_history(&self) -> Result<()> {
        self.forget_totals_of_the_gone();
        let mut marks = Marks::read(&mut *self.store.connect().await?).await?;
        // First, as a roll-up needs room.
        if self.disk.wants_history_dropped() {
            self.drop_oldest_history(marks).await?;
        }
        for (finer, tier) in [(Tier::Seconds, Tier::Minutes), (Tier::Minutes, Tier::Hours)] {
            while marks.end_of(tier) < ripe(tier, finer, marks) {
                marks = self.roll_up(finer, tier).await?;
            }
        }

        let (retention, now) = (self.retention, Utc::now().timestamp());
        for tier in Tier::ALL {
            self.drop_partitions(tier, retention.start_of(tier, marks, now)).await?;
        }
        sql!(
            "with seconds as (delete from measured_seconds where at < $1)
             delete from gateway_runs where reported_at < $2",
            time(now - MEASURED_KEPT),
            time(retention.shown_from(Tier::Hours, now))
        )
        .execute(&mut *self.store.connect().await?)
        .await
    }

    /// Rolls up the next step of `tier` that has any samples. Writers wait meanwhile, so each
    /// sample is either seen here, or finds the mark moved and adds itself.
    async fn roll_up(&self, finer: Tier, tier: Tier) -> Result<Marks> {
        let mut db = self.store.begin().await?;
        sql!("lock table rolled_up in exclusive mode").execute(&mut *db).await?;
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
        db.commit().await?;
        Ok(marks)
    }

    /// Gives up the oldest partition of seconds, or else of minutes, that a coarser tier holds the
    /// sums of. One a step, so that no more goes than the disk needs.
    async fn drop_oldest_history(&self, marks: Marks) -> Result<()> {
        for (tier, coarser) in [(Tier::Seconds, Tier::Minutes), (Tier::Minutes, Tier::Hours)] {
            let oldest: Option<i64> = sql!(
                "select min(substring(inhrelid::regclass::text
                     from '_until_([0-9]{1,18})$')::bigint)
                     from pg_inherits where inhparent = $1::regclass",
                tier.table()
            )
            .value(&mut *self.store.connect().await?)
            .await?;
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
            let entry = NewEvent::new("console.history-dropped", "history", message);
            let mut db = self.store.connect().await?;
            return events::record(&mut db, &Author::MEMDECK, entry.severity(Severity::Warning))
                .await;
        }
        Ok(())
    }

    /// Drops those that end by `start`, and tells whether any went.
    async fn drop_partitions(&self, tier: Tier, start: i64) -> Result<bool> {
        let names: Vec<String> = sql!(
            "select name from pg_inherits,
                 lateral (select inhrelid::regclass::text as name) as child
                 where inhparent = $1::regclass and substring(name
                 from '_until_([0-9]{1,18})$')::bigint <= $2",
            tier.table(),
            start
        )
        .values(&mut *self.store.connect().await?)
        .await?;
        if names.is_empty() {
            return Ok(false);
        }
        // Everyone waits behind a drop, so it gives way to a long reader such as a backup.
        let sql = format!("set local lock_timeout = '250ms'; drop table {}", names.join(", "));
        let mut db = self.store.begin().await?;
        match unprepared(&mut db, AssertSqlSafe(sql)).await {
            Ok(_) => db.commit().await.map(|()| true),
            Err(sqlx::Error::Database(error))
                if error.code().is_some_and(|code| code == LOCK_NOT_AVAILABLE) =>
            {
                Ok(false)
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
    let oldest: Option<NaiveDateTime> =
        sql!(built sql, Vec::new; time(from), time(to)).value(db).await?;
    Ok(oldest.map(|at| at.and_utc().timestamp()))
}
