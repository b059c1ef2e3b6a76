//! Families of keys: their traffic over time, their memory, and the patterns that owners set. Times
//! are seconds of Unix time.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::LazyLock,
};

use chrono::{DateTime, Utc};
use memdeck_insight::{
    explain::ReadStep,
    families::ByFamily,
    sums::{FamilyMemory, FamilySums, STORED_FIGURES},
};
use memdeck_model::{
    misses::{MAX_FAMILY_PATTERNS, OTHER_FAMILY},
    names::BucketId,
};
use sqlx::types::Json;

use crate::{
    Db, Result,
    history::tiers::{ceiling, floor, time},
    sql,
};

/// Rows of less than so many seconds are rolled up into those once they are this old.
const ROLL_UPS: [(i64, i64); 2] = [(60, 15 * 60), (3600, 2 * 86_400)];
/// The lengths that new rows can have.
pub const PERIODS: [i64; 5] = [1, 5, 10, 30, 60];
/// The bounds of one roll-up's statement, and how many of those one step makes.
const ROWS_LOOKED_AT: usize = 5000;
const BUCKETS_AT_ONCE: usize = 50;
const STATEMENTS_AT_ONCE: usize = 5;
/// A bucket's rows in one period. The least busy families beyond them go to the rest.
const MAX_ROLLED_UP: usize = 25 + MAX_FAMILY_PATTERNS;

/// Adds rows' `figures` up.
static ADDED: LazyLock<String> = LazyLock::new(|| {
    let (sums, maxima) = STORED_FIGURES;
    let figure = |n: usize| format!("{}(figures[{n}])", if n <= sums { "sum" } else { "max" });
    format!("array[{}]", (1..=sums + maxima).map(figure).collect::<Vec<String>>().join(", "))
});

/// Some buckets, and the tenant whose time with them alone may be read.
#[derive(Clone)]
pub struct FamilyScope {
    pub buckets: Vec<i64>,
    pub tenant: Option<i64>,
}

/// `times`, widened to the rows that are kept of then, and the length of the longest of those.
pub fn stored_span(times: Range<i64>, now: i64) -> (Range<i64>, i64) {
    let row_at = |at: i64| ROLL_UPS.iter().rfind(|(_, age)| at < now - age).map_or(1, |it| it.0);
    (
        floor(times.start, row_at(times.start))..ceiling(times.end, row_at(times.end)),
        row_at(times.start),
    )
}

/// A bucket, the start and the length of a period, a family, and its figures.
pub type FamilyRow = (BucketId, i64, i64, String, Vec<f64>);

/// Buckets that are gone are passed over. A period in which one changed hands is no tenant's.
pub async fn add_samples(db: &mut Db, rows: &[FamilyRow]) -> Result<()> {
    const SQL: &str = "
        insert into family_samples
        select id, case when exists (select from events e where e.subject = name and e.kind = 'bucket.transferred-in'
                                     and e.at >= to_timestamp((it ->> 1)::bigint)) then 0 else tenant_id end,
               to_timestamp((it ->> 1)::bigint), (it ->> 2)::integer, it ->> 3,
               translate(it ->> 4, '[]', '{}')::double precision[]
        from jsonb_array_elements($1) as it join buckets on id = (it ->> 0)::bigint";
    sql!(SQL, Json(rows)).execute(db).await
}

fn traffic_query() -> String {
    format!(
        "select bucket_id, family, {} from family_samples
         where bucket_id = any($1) and ($2::bigint is null or tenant_id = $2) and at >= $3 and at < $4
         group by 1, 2",
        *ADDED
    )
}

/// With the row [`WHOLE_BUCKET`](memdeck_insight::sums::WHOLE_BUCKET).
pub async fn traffic(
    db: &mut Db,
    scope: &FamilyScope,
    times: &Range<i64>,
) -> Result<BTreeMap<BucketId, ByFamily<FamilySums>>> {
    let (FamilyScope { buckets, tenant }, from, to) = (scope, time(times.start), time(times.end));
    let query = sql!(built traffic_query(), || vec![traffic_query()]; buckets, tenant, from, to);
    let mut found: BTreeMap<BucketId, ByFamily<FamilySums>> = BTreeMap::new();
    for (bucket, family, figures) in query.all::<(i64, String, Vec<f64>)>(db).await? {
        found
            .entry(BucketId(bucket))
            .or_default()
            .insert(family, FamilySums::from_stored(&figures));
    }
    Ok(found)
}

/// The counted gets of the scope's buckets together, in the steps of `length` that have any.
pub async fn read_steps(
    db: &mut Db,
    scope: &FamilyScope,
    times: &Range<i64>,
    length: i64,
) -> Result<Vec<ReadStep>> {
    const SQL: &str = "
        select extract(epoch from date_bin($5::bigint * interval '1 second', at, $3))::bigint,
               sum(figures[1]), sum(figures[2])
        from family_samples
        where bucket_id = any($1) and ($2::bigint is null or tenant_id = $2) and at >= $3 and at < $4 and family = ''
        group by 1 having sum(figures[1] + figures[2]) > 0 order by 1";
    let query = sql!(SQL, &scope.buckets, scope.tenant, time(times.start), time(times.end), length);
    let step = |(at, hits, misses): (i64, f64, f64)| ReadStep {
        times: at..times.end.min(at + length),
        hits,
        misses,
    };
    Ok(query.all(db).await?.into_iter().map(step).collect())
}

/// The `most` buckets of the scope that had the most misses, each with its name.
pub async fn most_missed(
    db: &mut Db,
    scope: &FamilyScope,
    times: &Range<i64>,
    most: i64,
) -> Result<Vec<(i64, String)>> {
    const SQL: &str = "
        select id, name from family_samples s join buckets on id = bucket_id
        where bucket_id = any($1) and ($2::bigint is null or s.tenant_id = $2) and at >= $3 and at < $4 and family = ''
        group by id order by sum(figures[2]) desc, id limit $5";
    sql!(SQL, &scope.buckets, scope.tenant, time(times.start), time(times.end), most).all(db).await
}

/// Rolls up the rows of the lengths `$1` of some buckets, in the period of `$3` seconds from `$2`.
fn roll_up_query() -> String {
    let due = "seconds = any($1) and at >= $2 and at < $2 + $3::integer * interval '1 second'";
    format!(
        "with some_buckets as (select distinct bucket_id from
                 (select bucket_id from family_samples where {due} limit {ROWS_LOOKED_AT}) as rows
                 limit {BUCKETS_AT_ONCE}),
         old as (delete from family_samples
                 where {due} and bucket_id = any(array(select bucket_id from some_buckets)) returning *),
         ranked as (select bucket_id, tenant_id, family, {added} as figures,
                        row_number() over (partition by bucket_id, tenant_id
                            order by family <> '', sum(figures[1] + figures[2] + figures[3]) desc) as place
                    from old group by 1, 2, 3)
         insert into family_samples
         select bucket_id, tenant_id, $2, $3,
                case when place <= {MAX_ROLLED_UP} then family else '{OTHER_FAMILY}' end, {added}
         from ranked group by 1, 2, 5",
        added = *ADDED
    )
}

/// Deletes the rows from before `kept_from`, and rolls some old ones up.
pub async fn age(db: &mut Db, now: i64, kept_from: i64) -> Result<()> {
    const EXPIRED: &str = "
        delete from family_samples where ctid = any(array(
            select ctid from family_samples where seconds in (60, 3600) and at < $1 limit 50000))";
    sql!(EXPIRED, time(kept_from)).execute(db).await?;
    const OLDEST: &str = "
        select min(first) from unnest($1::integer[]) as length,
            lateral (select min(at) as first from family_samples where seconds = length) as oldest";
    for (seconds, age) in ROLL_UPS {
        let shorter: Vec<i32> =
            PERIODS.iter().filter(|it| **it < seconds).map(|it| *it as i32).collect();
        for _ in 0..STATEMENTS_AT_ONCE {
            let oldest: Option<DateTime<Utc>> = sql!(OLDEST, &shorter).value(db).await?;
            let period: Option<i64> = oldest.map(|at| floor(at.timestamp(), seconds));
            let Some(start) = period.filter(|start| start + seconds <= now - age) else { break };
            let (start, seconds) = (time(start), seconds as i32);
            sql!(built roll_up_query(), || vec![roll_up_query()]; &shorter, start, seconds)
                .execute(db)
                .await?;
        }
    }
    Ok(())
}

/// A family's name, items, bytes and unread bytes.
type MemoryRow = (String, f64, f64, f64);

/// The row of a bucket that stays empty is renewed only once a minute, as there can be thousands.
pub async fn store_memory(
    db: &mut Db,
    all: &[(BucketId, i64, ByFamily<FamilyMemory>)],
) -> Result<()> {
    const SQL: &str = "
        insert into family_memory
        select id, tenant_id, to_timestamp((it ->> 1)::bigint), it -> 2
        from jsonb_array_elements($1) as it join buckets on id = (it ->> 0)::bigint
        where it -> 2 <> '[]' or not exists (
            select from family_memory old
            where bucket_id = id and old.tenant_id = buckets.tenant_id and families = '[]'
                and swept_at > to_timestamp((it ->> 1)::bigint - 60))
        on conflict (bucket_id) do update
        set tenant_id = excluded.tenant_id, swept_at = excluded.swept_at, families = excluded.families";
    let row =
        |(name, it): (&String, &FamilyMemory)| (name.clone(), it.items, it.bytes, it.unread_bytes);
    let rows: Vec<(BucketId, i64, Vec<MemoryRow>)> = all
        .iter()
        .map(|(bucket, at, families)| (*bucket, *at, families.iter().map(row).collect()))
        .collect();
    sql!(SQL, Json(rows)).execute(db).await
}

/// None until a sweep has counted it for its present tenant.
pub async fn memory(
    db: &mut Db,
    bucket: BucketId,
) -> Result<Option<(DateTime<Utc>, ByFamily<FamilyMemory>)>> {
    const SQL: &str = "
        select swept_at, families from family_memory m join buckets b on id = bucket_id
        where id = $1 and m.tenant_id = b.tenant_id";
    let found: Option<(DateTime<Utc>, Json<Vec<MemoryRow>>)> =
        sql!(SQL, bucket.0).optional(db).await?;
    let family = |(name, items, bytes, unread_bytes): MemoryRow| {
        (name, FamilyMemory { items, bytes, unread_bytes })
    };
    Ok(found.map(|(at, Json(rows))| (at, rows.into_iter().map(family).collect())))
}

/// Of these buckets, or of all.
pub async fn patterns(
    db: &mut Db,
    buckets: Option<&[i64]>,
) -> Result<HashMap<BucketId, Vec<String>>> {
    const SQL: &str = "select bucket_id, patterns from family_patterns where $1::bigint[] is null or bucket_id = any($1)";
    let rows: Vec<(i64, Vec<String>)> = sql!(SQL, buckets).all(db).await?;
    Ok(rows.into_iter().map(|(bucket, patterns)| (BucketId(bucket), patterns)).collect())
}

pub async fn set_patterns(db: &mut Db, bucket: BucketId, patterns: &[String]) -> Result<()> {
    const SQL: &str = "
        insert into family_patterns values ($1, $2)
        on conflict (bucket_id) do update set patterns = excluded.patterns";
    sql!(SQL, bucket.0, patterns).execute(db).await
}
