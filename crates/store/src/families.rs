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
use memdeck_model::names::{BucketId, ClusterId};
use sqlx::types::Json;

use crate::{
    Db, Result,
    history::tiers::{ceiling, floor, time},
    sql,
};

/// Rows of less than so many seconds are rolled up into those once they are this old.
const ROLL_UPS: [(i64, i64); 2] = [(60, 15 * 60), (3600, 2 * 86_400)];
/// One statement rolls up at most so many of the longer rows' periods.
const PERIODS_AT_ONCE: i64 = 3;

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

/// Those that have this cluster, tenant and application, as far as each is given.
pub async fn buckets_where(
    db: &mut Db,
    cluster: Option<ClusterId>,
    tenant: Option<i64>,
    application: Option<&str>,
) -> Result<Vec<i64>> {
    const SQL: &str = "
        select id from buckets where ($1::bigint is null or cluster_id = $1)
            and ($2::bigint is null or tenant_id = $2) and ($3::text is null or application = $3)";
    sql!(SQL, cluster.map(|id| id.0), tenant, application).values(db).await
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

/// Buckets that are gone are passed over.
pub async fn add_samples(db: &mut Db, rows: &[FamilyRow]) -> Result<()> {
    const SQL: &str = "
        insert into family_samples
        select id, tenant_id, to_timestamp((it ->> 1)::bigint), (it ->> 2)::integer, it ->> 3,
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

fn roll_up_query() -> String {
    format!(
        "with old as (delete from family_samples where seconds < $1::integer and at < least($2,
             (select date_bin($1 * interval '1 second', min(at), 'epoch') from family_samples where seconds < $1)
                 + {PERIODS_AT_ONCE} * $1 * interval '1 second') returning *)
         insert into family_samples
         select bucket_id, tenant_id, date_bin($1 * interval '1 second', at, 'epoch'), $1, family, {}
         from old group by 1, 2, 3, 5",
        *ADDED
    )
}

/// Rolls old rows up, and deletes those from before `kept_from`.
pub async fn age(db: &mut Db, now: i64, kept_from: i64) -> Result<()> {
    for (seconds, age) in ROLL_UPS {
        let (before, seconds) = (time(floor(now - age, seconds)), seconds as i32);
        sql!(built roll_up_query(), || vec![roll_up_query()]; seconds, before).execute(db).await?;
    }
    const SQL: &str = "delete from family_samples where seconds in (60, 3600) and at < $1";
    sql!(SQL, time(kept_from)).execute(db).await
}

/// A family's name, items, bytes and unread bytes.
type MemoryRow = (String, f64, f64, f64);

pub async fn store_memory(
    db: &mut Db,
    all: &[(BucketId, i64, ByFamily<FamilyMemory>)],
) -> Result<()> {
    const SQL: &str = "
        insert into family_memory
        select id, tenant_id, to_timestamp((it ->> 1)::bigint), it -> 2
        from jsonb_array_elements($1) as it join buckets on id = (it ->> 0)::bigint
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
