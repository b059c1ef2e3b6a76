//! Gathers what clients report of their cached names, on its way to Postgres.

use std::{collections::BTreeMap, sync::Mutex};

use chrono::Utc;
use memdeck_model::{
    cached::{MAX_NAMES, NameCounters, Reads, is_name},
    names::BucketId,
};
use memdeck_store::{Result, Store, history::cached_names};
use memdeck_supervisor::lock;

/// Of all buckets and minutes together.
const MAX_ROWS: usize = 200_000;

/// Counts by their minute's first second, bucket and name. Those of the last minutes stay, at
/// zero, once they are stored, so that the bound on names holds for a whole minute.
#[derive(Default)]
pub(crate) struct UnstoredNames {
    minutes: BTreeMap<(i64, BucketId), BTreeMap<String, Reads>>,
    rows: usize,
}

impl UnstoredNames {
    pub fn add(&mut self, second: i64, NameCounters { bucket, name, reads }: &NameCounters) {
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

    fn take(&mut self, now: i64) -> Vec<(i64, NameCounters)> {
        let mut taken: Vec<(i64, NameCounters)> = Vec::new();
        for (&(second, bucket), names) in &mut self.minutes {
            for (name, reads) in names.iter_mut().filter(|(_, reads)| **reads != Reads::default()) {
                let (name, reads) = (name.clone(), std::mem::take(reads));
                taken.push((second, NameCounters { bucket, name, reads }));
            }
        }
        self.minutes.retain(|(second, _), _| *second > now - 120);
        self.rows = self.minutes.values().map(BTreeMap::len).sum();
        taken
    }
}

/// A worker's step.
pub async fn flush(store: &Store, unstored: &Mutex<UnstoredNames>) -> Result<()> {
    let rows = lock(unstored).take(Utc::now().timestamp());
    if rows.is_empty() {
        return Ok(());
    }
    let stored = async { cached_names::add(&mut *store.connect().await?, &rows).await }.await;
    if stored.is_err() {
        let mut unstored = lock(unstored);
        rows.iter().for_each(|(second, counters)| unstored.add(*second, counters));
    }
    stored
}

/// A worker's step.
pub async fn delete_old(store: &Store) -> Result<()> {
    cached_names::delete_old(&mut *store.connect().await?).await
}
