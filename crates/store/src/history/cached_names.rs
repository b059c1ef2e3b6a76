//! What clients report of their cached names, by the minute and by the hour.

use chrono::TimeDelta;
use memdeck_model::{
    cached::{CachedName, CachedNames, MAX_NAMES, NameCounters, Reads},
    names::BucketId,
};

use super::{
    sums::storable,
    tiers::{floor, time},
};
use crate::{Db, Result, sql};

/// Each step, and the seconds for which it is kept.
const MINUTES: (i32, i64) = (60, 2 * 24 * 3600);
const HOURS: (i32, i64) = (3600, 90 * 24 * 3600);

/// Each of `rows` comes with its Unix time.
pub async fn add(db: &mut Db, rows: &[(i64, NameCounters)]) -> Result<()> {
    const SQL: &str = "
        insert into cached_name_samples as old
        select step, bucket_id, to_timestamp(second / step * step), given.name,
               sum(local_hits), sum(hits), sum(misses), sum(load_us)
        from unnest($1::text[], $2::int8[], $3::int8[], $4::int8[], $5::int8[], $6::int8[], $7::int8[])
             as given (name, second, bucket_id, local_hits, hits, misses, load_us)
             join buckets on buckets.id = bucket_id, (values (60), (3600)) as steps (step)
        group by 1, 2, 3, 4
        on conflict (bucket_id, step, at, name) do update set
            local_hits = old.local_hits + excluded.local_hits, hits = old.hits + excluded.hits,
            misses = old.misses + excluded.misses, load_us = old.load_us + excluded.load_us";
    let (names, seconds, buckets): (Vec<&str>, Vec<i64>, Vec<i64>) =
        rows.iter().map(|(second, row)| (row.name.as_str(), *second, row.bucket.0)).collect();
    let counts = rows.iter().map(|(_, NameCounters { reads, .. })| {
        [reads.local_hits, reads.hits, reads.misses, reads.load_us].map(storable)
    });
    let [local_hits, hits, misses, load_us]: [Vec<i64>; 4] =
        std::array::from_fn(|column| counts.clone().map(|row| row[column]).collect());
    sql!(SQL, names, seconds, buckets, local_hits, hits, misses, load_us).execute(db).await
}

/// The most read names of a bucket in the `seconds` before `now`.
pub async fn of_bucket(db: &mut Db, id: BucketId, seconds: u32, now: i64) -> Result<CachedNames> {
    const SQL: &str = "
        select name, sum(local_hits)::float8, sum(hits)::float8, sum(misses)::float8,
               sum(load_us)::float8
        from cached_name_samples where bucket_id = $1 and step = $2 and at >= $3
        group by name order by sum(local_hits + hits + misses) desc, name limit $4";
    let (step, kept) = if i64::from(seconds) <= MINUTES.1 { MINUTES } else { HOURS };
    let from = time(floor(now - kept.min(seconds.into()), step.into()));
    let rows: Vec<(String, f64, f64, f64, f64)> =
        sql!(SQL, id.0, step, from, MAX_NAMES as i64).all(db).await?;
    let items = rows.into_iter().map(|(name, local_hits, hits, misses, load_us)| {
        let [local_hits, hits, misses, load_us] =
            [local_hits, hits, misses, load_us].map(|count| count as u64);
        CachedName::new(name, Reads { local_hits, hits, misses, load_us })
    });
    Ok(CachedNames { from, items: items.collect() })
}

pub async fn delete_old(db: &mut Db) -> Result<()> {
    const SQL: &str = "
        delete from cached_name_samples where ctid = any (array(
            select ctid from cached_name_samples
            where step = $1 and at < now() - $2::interval - interval '1 hour' limit 20000))";
    for (step, kept) in [MINUTES, HOURS] {
        while sql!(SQL, step, TimeDelta::seconds(kept)).exists(db).await? {}
    }
    Ok(())
}
