//! Picks the keys out of a sweep that gateways sample too, for the causes of misses and for families.

use std::sync::Mutex;

use chrono::Utc;
use memdeck_model::{names::BucketId, routing::Snapshot, usage::Amount};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::Catalog,
    swept_keys::{BucketListing, SampleRule, SweepListings},
};
use memdeck_protocol::{admin::ListedItem, keys::StoredKey};
use memdeck_supervisor::lock;

pub(super) struct KeySampling {
    /// For each of the catalog's buckets.
    rules: Vec<(BucketId, SampleRule)>,
    /// None if this sweep only tells of its evictions.
    listings: Option<Mutex<SweepListings>>,
    began: i64,
}

impl KeySampling {
    pub fn new(catalog: &Catalog, snapshot: &Snapshot, board: &NodeBoard, lists: bool) -> Self {
        let known = board.swept_keys.rules();
        let rule = |id: BucketId| {
            let slot_seed: i64 = snapshot.bucket(id).map_or(id.0, |route| route.slot_seed());
            (id, known.get(&id).copied().unwrap_or(SampleRule { slot_seed, shift: 0 }))
        };
        let rules: Vec<(BucketId, SampleRule)> =
            catalog.buckets.iter().map(|it| rule(it.id)).collect();
        Self { rules, listings: lists.then(Mutex::default), began: Utc::now().timestamp_micros() }
    }

    pub fn offer(&self, bucket: usize, key: &[u8], item: &ListedItem) {
        if let Some(listings) = &self.listings {
            lock(listings).offer(self.rules[bucket].0, self.rules[bucket].1, key, item);
        }
    }

    /// None unless `key` is a bucket's, and sampled.
    pub fn hash_of(&self, bucket: Option<usize>, key: &[u8]) -> Option<(BucketId, u64)> {
        let (id, rule) = self.rules[bucket?];
        Some((id, rule.hash_of(&StoredKey::parse(key)?)?))
    }

    /// `held` is what each bucket has after the sweep, or nothing if it could not count.
    pub fn finish(&self, board: &NodeBoard, held: impl Iterator<Item = Amount>) {
        let Some(listings) = &self.listings else { return };
        let mut listed = std::mem::take(&mut lock(listings).buckets);
        board.swept_keys.note_listings(self.rules.iter().zip(held).map(|((id, _), held)| {
            let listing: BucketListing = listed.remove(id).unwrap_or_default();
            (*id, BucketListing { began: self.began, held, ..listing })
        }));
    }
}
