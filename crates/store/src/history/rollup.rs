//! Rolls samples up into a coarser table, and drops old partitions.

use chrono::NaiveDateTime;
use sqlx::AssertSqlSafe;

use super::{
    reader::{Grid, SampleFilter, add_up, by_time},
    tiers::{RollupMarks, Tier, floor, time},
    writer::insert,
};
use crate::{
    Db, Result, Store,
    errors::{OrProblem, has_code},
    query::unprepared,
    sql,
};

const LOCK_NOT_AVAILABLE: &str = "55P03";

/// Rolls up the next step of `tier` before `to` that has any samples. Writers wait meanwhile, so
/// each sample is either seen here, or finds the mark moved and adds itself.
pub async fn roll_up(store: &Store, finer: Tier, tier: Tier, mut to: i64) -> Result<RollupMarks> {
    fn oldest_in(tier: Tier) -> String {
        let times: String = format!("at >= $1 and at < $2 and {}", by_time(1, 2));
        format!("select min(at at time zone 'UTC') from {} where {times}", tier.table())
    }
    let mut db = store.begin().await?;
    sql!("lock table rolled_up in exclusive mode").execute(&mut db).await?;
    let from: i64 = RollupMarks::read(&mut db).await?.end_of(tier);
    let oldest =
        sql!(built oldest_in(finer), || Tier::ALL.map(oldest_in).into(); time(from), time(to));
    if let Some(oldest) = oldest.value::<Option<NaiveDateTime>>(&mut db).await? {
        let start = floor(oldest.and_utc().timestamp(), tier.step());
        to = start + tier.step();
        let grid = Grid::whole(&(start..to));
        let sums = add_up(&mut db, SampleFilter::Everyone, &[(finer, start..to)], grid).await?;
        insert(&mut db, tier, sums.iter().collect()).await?;
    }
    RollupMarks::advance(&mut db, tier, to.max(from)).await?;
    let marks = RollupMarks::read(&mut db).await?;
    db.commit().await.map(|()| marks)
}

/// The end and the name of each partition of `tier`, oldest first.
pub async fn partitions(db: &mut Db, tier: Tier) -> Result<Vec<(i64, String)>> {
    const SQL: &str = "
        select until::bigint, name from pg_inherits,
            lateral (select inhrelid::regclass::text as name) as child,
            lateral (select substring(name from '_until_([0-9]{1,18})$') as until) as bound
        where inhparent = $1::text::regclass and until is not null order by 1";
    sql!(SQL, tier.table()).all(db).await
}

/// Drops those that end by `start`, and tells whether any went.
pub async fn drop_partitions(store: &Store, tier: Tier, start: i64) -> Result<bool> {
    let all = partitions(&mut *store.connect().await?, tier).await?.into_iter();
    let names: Vec<String> = all.filter(|(end, _)| *end <= start).map(|(_, name)| name).collect();
    if names.is_empty() {
        return Ok(false);
    }
    // Everyone waits behind a drop, so it gives way to a long reader such as a backup.
    let sql = format!("set local lock_timeout = '250ms'; drop table {}", names.join(", "));
    let mut db = store.begin().await?;
    match unprepared(&mut db, AssertSqlSafe(sql)).await {
        Ok(_) => db.commit().await.map(|()| true),
        Err(error) if has_code(&error, LOCK_NOT_AVAILABLE) => Ok(false),
        Err(error) => Err(error).or_problem(),
    }
}

/// Forgets which `seconds` were measured, and how far `runs` have reported, before these times.
pub async fn forget_before(db: &mut Db, seconds: i64, runs: i64) -> Result<()> {
    const SQL: &str = "
        with seconds as (delete from measured_seconds where at < $1)
        delete from gateway_runs where reported_at < $2";
    sql!(SQL, time(seconds), time(runs)).execute(db).await
}
