//! Sums what clients say of their cached names, until the next report.

use std::{collections::BTreeMap, mem, sync::Mutex};

use memdeck_model::{
    cached::{MAX_NAMES, NameCounters, Reads},
    names::BucketId,
};

use crate::lock;

#[derive(Default)]
pub struct CachedNameCounts(Mutex<BTreeMap<BucketId, BTreeMap<String, Reads>>>);

impl CachedNameCounts {
    /// False if the bucket has too many names in this second.
    pub fn add(&self, bucket: BucketId, name: &str, reads: Reads) -> bool {
        let mut counted = lock(&self.0);
        let names = counted.entry(bucket).or_default();
        let fits = names.len() < MAX_NAMES || names.contains_key(name);
        if fits {
            names.entry(name.to_owned()).or_default().add(reads);
        }
        fits
    }

    pub fn take(&self) -> Vec<NameCounters> {
        let counted = mem::take(&mut *lock(&self.0));
        let rows = counted.into_iter().flat_map(|(bucket, names)| {
            names.into_iter().map(move |(name, reads)| NameCounters { bucket, name, reads })
        });
        rows.collect()
    }
}
