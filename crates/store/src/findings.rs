//! When each finding began and ended, and the periods in which anyone looked for them.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    findings::{Finding, Findings},
    names::ClusterId,
};
use sqlx::types::Json;

use crate::{Db, Result, sql};

/// A period that was last written this long ago has ended.
pub const MAX_GAP: Duration = Duration::from_secs(150);
/// Beyond so many, those that ended first are deleted.
const MAX_ROWS: i64 = 100_000;

/// Stores all that is `found` at a look, and gives the id of its period. `earlier` is the period
/// that it continues, and the time of the look before. `db` must be in a transaction.
pub async fn record(
    db: &mut Db,
    at: DateTime<Utc>,
    found: &[(ClusterId, Finding)],
    earlier: Option<(i64, DateTime<Utc>)>,
) -> Result<i64> {
    const FOUND: &str = "
        insert into findings
        select distinct on (1)
               md5(jsonb_build_array(it -> 0, it -> 1 -> 'kind', it -> 1 -> 'node', it -> 1 -> 'bucket',
                                     it -> 1 -> 'host', it -> 1 -> 'key', it -> 1 -> 'since')::text),
               (it ->> 0)::bigint, (it -> 1 ->> 'since')::timestamptz, $1::timestamptz, true, place, it -> 1
        from jsonb_array_elements($2) with ordinality as found (it, place) order by 1, place
        on conflict (identity) do update
        set until = excluded.until, holds = true, place = excluded.place, finding = excluded.finding";
    const ENDED: &str = "
        update findings set holds = false, until = coalesce($2, until) where holds and until <> $1";
    const CONTINUED: &str = "update finding_periods set until = $2 where id = $1 returning id";
    const BEGUN: &str = "insert into finding_periods (since, until) values ($1, $1) returning id";
    let (period, looked_at): (Option<i64>, Option<DateTime<Utc>>) = earlier.unzip();
    sql!(FOUND, at, Json(found)).execute(db).await?;
    sql!(ENDED, at, looked_at).execute(db).await?;
    match sql!(CONTINUED, period, at).optional_value(db).await? {
        Some(period) => Ok(period),
        None => sql!(BEGUN, at).value(db).await,
    }
}

/// Those that held `at` a time, or at the last look if that was shortly before.
pub async fn held_at(db: &mut Db, cluster: ClusterId, at: DateTime<Utc>) -> Result<Findings> {
    const LOOKED: &str = "
        select least(until, $1::timestamptz) from finding_periods
        where since <= $1 and until >= $1 - $2::interval order by until desc limit 1";
    const HELD: &str = "
        select finding || jsonb_build_object('until', case when not holds then until end)
        from findings where cluster_id = $1 and since <= $2 and until >= $2
        order by finding ->> 'severity' = 'info', place";
    let looked: Option<DateTime<Utc>> = sql!(LOOKED, at, MAX_GAP).optional_value(db).await?;
    let Some(at) = looked else { return Ok(Findings::default()) };
    Ok(Findings { items: sql!(HELD, cluster.0, at).objects(db).await?, next: None, at: Some(at) })
}

/// Forgets the time before `kept_from`, and more if there are too many findings.
pub async fn forget_old(db: &mut Db, kept_from: DateTime<Utc>) -> Result<()> {
    const SQL: &str = "
        with kept as (
            select greatest($1::timestamptz, (select until + interval '1 millisecond' from findings
                                              where not holds order by until desc offset $2 limit 1)) as start),
        ended as (delete from findings using kept where until < start),
        past as (delete from finding_periods using kept where until < start)
        update finding_periods set since = start from kept where since < start and until >= start";
    sql!(SQL, kept_from, MAX_ROWS).execute(db).await
}
