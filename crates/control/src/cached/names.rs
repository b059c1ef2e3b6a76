//! Stores and sums what clients report of their cached names.

use std::{collections::BTreeMap, sync::MutexGuard, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_model::{
    cached::{CachedName, CachedNames, MAX_NAMES, NameCounters, Reads, is_name},
    link::ReportedSecond,
    names::BucketId,
    stats::Range,
};
use tokio::time::sleep;

use crate::{
    Actor, Control, Result, access::Permission, analytics::storable, buckets, lock,
    store::OrProblem, workers::repeat,
};

const MINUTES_KEPT: Duration = Duration::from_secs(2 * 24 * 3600);
const HOURS_KEPT: Duration = Duration::from_secs(90 * 24 * 3600);
/// Of all buckets and minutes together.
const MAX_ROWS: usize = 200_000;

const INSERT: &str = "
    insert into cached_name_samples as old
    select step, bucket_id, to_timestamp(second / step * step), given.name,
           sum(local_hits), sum(hits), sum(misses), sum(load_us)
    from unnest($1, $2, $3, $4, $5, $6, $7) as given (name, second, bucket_id, local_hits, hits, misses, load_us)
         join buckets on buckets.id = bucket_id, (values (60), (3600)) as steps (step)
    group by 1, 2, 3, 4
    on conflict (bucket_id, step, at, name) do update set
        local_hits = old.local_hits + excluded.local_hits, hits = old.hits + excluded.hits,
        misses = old.misses + excluded.misses, load_us = old.load_us + excluded.load_us";

/// Counts by their minute's first second, bucket and name. Those of the last minutes stay, at
/// zero, once they are stored, so that the bound on names holds for a whole minute.
#[derive(Default)]
pub(super) struct Unstored {
    minutes: BTreeMap<(i64, BucketId), BTreeMap<String, Reads>>,
    rows: usize,
}

impl Unstored {
    fn add(&mut self, second: i64, NameCounters { bucket, name, reads }: &NameCounters) {
        if self.rows >= MAX_ROWS || !is_name(name) {
            return;
        }
        let names = self.minutes.entry((second / 60 * 60, *bucket)).or_default();
        if let Some(counted) = names.get_mut(name) {
            counted.add(*reads);
        } else if names.len() < MAX_NAMES {
            names.insert(name.clone(), *reads);
            self.rows += 1;
        }
    }

    fn take(&mut self) -> Vec<(i64, NameCounters)> {
        let mut taken: Vec<(i64, NameCounters)> = Vec::new();
        for (&(second, bucket), names) in &mut self.minutes {
            for (name, reads) in names.iter_mut().filter(|(_, reads)| **reads != Reads::default()) {
                let (name, reads) = (name.clone(), std::mem::take(reads));
                taken.push((second, NameCounters { bucket, name, reads }));
            }
        }
        let recent = Utc::now().timestamp() - 120;
        self.minutes.retain(|(second, _), _| *second > recent);
        self.rows = self.minutes.values().map(BTreeMap::len).sum();
        taken
    }
}

impl Control {
    /// The hits, misses and load time of each name that a bucket's applications cache.
    pub async fn cached_names(
        &self,
        actor: &Actor,
        bucket: &str,
        range: Range,
    ) -> Result<CachedNames> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let bucket = buckets::find(&mut db, actor, bucket).await?;
        let seconds = u64::from(range.seconds()).min(HOURS_KEPT.as_secs());
        let step: i64 = if seconds <= MINUTES_KEPT.as_secs() { 60 } else { 3600 };
        let start = (Utc::now().timestamp() - seconds as i64) / step * step;
        let from = DateTime::from_timestamp(start, 0).unwrap_or_default();
        let rows: Vec<(String, f64, f64, f64, f64)> = sqlx::query_as(
            "select name, sum(local_hits)::float8, sum(hits)::float8, sum(misses)::float8, sum(load_us)::float8
             from cached_name_samples where bucket_id = $1 and step = $2 and at >= $3
             group by name order by sum(local_hits + hits + misses) desc, name limit $4",
        )
        .bind(bucket.id.0)
        .bind(step as i32)
        .bind(from)
        .bind(MAX_NAMES as i64)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        let items = rows.into_iter().map(|(name, local_hits, hits, misses, load_us)| {
            let [local_hits, hits, misses, load_us] =
                [local_hits, hits, misses, load_us].map(|count| count as u64);
            CachedName::new(name, Reads { local_hits, hits, misses, load_us })
        });
        Ok(CachedNames { from, items: items.collect() })
    }

    /// Called once with the seconds of a report that are new, after they are stored. `time` gives
    /// each one's Unix time on the console's clock.
    pub(crate) fn absorb_cached_names(
        &self,
        seconds: &[&ReportedSecond],
        time: impl Fn(&ReportedSecond) -> i64,
    ) {
        let mut unstored = self.unstored_names();
        for second in seconds {
            for counters in &second.cached {
                unstored.add(time(second), counters);
            }
        }
    }

    /// A worker: stores the counts, and deletes those that are past their time.
    pub(crate) async fn keep_cached_names(&self) {
        tokio::join!(
            repeat("cached names", || sleep(Duration::from_millis(500)), || self.store_names()),
            repeat("old names", || sleep(Duration::from_secs(600)), || self.drop_old_names()),
        );
    }

    fn unstored_names(&self) -> MutexGuard<'_, Unstored> {
        lock(&self.0.cached.unstored)
    }

    async fn store_names(&self) -> Result<()> {
        let rows = self.unstored_names().take();
        if rows.is_empty() {
            return Ok(());
        }
        let names: Vec<&str> = rows.iter().map(|(_, row)| row.name.as_str()).collect();
        let mut columns: [Vec<i64>; 6] = Default::default();
        for (second, NameCounters { bucket, reads, .. }) in &rows {
            let counts = [reads.local_hits, reads.hits, reads.misses, reads.load_us].map(storable);
            let row = [*second, bucket.0].into_iter().chain(counts);
            columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
        }
        let insert =
            columns.iter().fold(sqlx::query(INSERT).bind(names), |q, column| q.bind(column));
        let stored = insert.execute(&self.0.pool).await.or_problem();
        if stored.is_err() {
            let mut unstored = self.unstored_names();
            rows.iter().for_each(|(second, counters)| unstored.add(*second, counters));
        }
        stored.map(drop)
    }

    async fn drop_old_names(&self) -> Result<()> {
        for (step, kept) in [(60, MINUTES_KEPT), (3600, HOURS_KEPT)] {
            let delete = || {
                sqlx::query(
                    "delete from cached_name_samples where ctid = any (array(
                         select ctid from cached_name_samples
                         where step = $1 and at < now() - $2 - interval '1 hour' limit 20000))",
                )
                .bind(step)
                .bind(kept)
                .execute(&self.0.pool)
            };
            while delete().await.or_problem()?.rows_affected() > 0 {}
        }
        Ok(())
    }
}
