//! Stores and sums what clients report of their cached names.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard},
    time::Duration,
};

use chrono::Utc;
use memdeck_model::{
    cached::{MAX_NAMES, NameCounters, Reads, is_name},
    link::ReportedSecond,
    names::BucketId,
};
use memdeck_store::{Result, Store, history::sums::storable, sql};
use memdeck_supervisor::{lock, repeat};
use tokio::time::sleep;

pub const MINUTES_KEPT: Duration = Duration::from_secs(2 * 24 * 3600);
pub const HOURS_KEPT: Duration = Duration::from_secs(90 * 24 * 3600);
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
pub(crate) struct Unstored {
    minutes: BTreeMap<(i64, BucketId), BTreeMap<String, Reads>>,
    rows: usize,
}

pub struct CachedNameStats {
    pub(crate) store: Store,
    pub(crate) unstored: Mutex<Unstored>,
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

impl CachedNameStats {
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
        lock(&self.unstored)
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
        let insert = columns
            .iter()
            .fold(sql!(built INSERT.to_owned(), || vec![INSERT.to_owned()]; names), |q, column| {
                q.bind(column)
            });
        let stored = async { insert.execute(&mut *self.store.connect().await?).await }.await;
        if stored.is_err() {
            let mut unstored = self.unstored_names();
            rows.iter().for_each(|(second, counters)| unstored.add(*second, counters));
        }
        stored
    }

    async fn drop_old_names(&self) -> Result<()> {
        for (step, kept) in [(60, MINUTES_KEPT), (3600, HOURS_KEPT)] {
            let delete = || {
                sql!(
                    "delete from cached_name_samples where ctid = any (array(
                     select ctid from cached_name_samples
                     where step = $1 and at < now() - $2 - interval '1 hour' limit 20000))",
                    step,
                    kept
                )
            };
            while delete().exists(&mut *self.store.connect().await?).await? {}
        }
        Ok(())
    }
}
