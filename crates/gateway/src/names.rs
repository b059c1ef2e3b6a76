//! Sums what clients say of their cached names, until the next report.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use memdeck_model::{
    cached::{MAX_NAMES, NameCounters, Reads},
    names::BucketId,
};

type Counted = HashMap<BucketId, BTreeMap<String, Reads>>;

#[derive(Default)]
pub struct Names(Mutex<Counted>);

impl Names {
    /// False if the bucket has too many names in this second.
    pub fn add(&self, bucket: BucketId, name: &str, reads: Reads) -> bool {
        let mut counted = self.lock();
        let names = counted.entry(bucket).or_default();
        let fits = names.len() < MAX_NAMES || names.contains_key(name);
        if fits {
            names.entry(name.to_owned()).or_default().add(reads);
        }
        fits
    }

    pub fn take(&self) -> Vec<NameCounters> {
        let counted = mem::take(&mut *self.lock());
        let rows = counted.into_iter().flat_map(|(bucket, names)| {
            names.into_iter().map(move |(name, reads)| NameCounters { bucket, name, reads })
        });
        rows.collect()
    }

    fn lock(&self) -> MutexGuard<'_, Counted> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
