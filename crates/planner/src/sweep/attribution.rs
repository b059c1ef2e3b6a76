//! Works out whose items a node evicted by its own LRU.
//!
//! memcached counts evictions by slab class, and not by key. Each class's count is shared out:
//! first among the keys that have gone since the last listing, oldest first, as a deleted key may
//! have any age. What is left was written and evicted between two listings, and goes to the owners
//! of the keys that are next in line.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    num::NonZeroI64,
};

use memdeck_model::names::BucketId;
use memdeck_protocol::admin::ListedItem;

use super::victims::recency;
use crate::sample::HashSample;

/// No item has this class. It stands for those that went with a page that another class was given.
pub const REASSIGNED: u8 = 0;
const NEXT_IN_LINE: usize = 32;

pub type EvictionsByBucket = HashMap<BucketId, u64>;

pub fn hash(key: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key)
}

/// A node's counts of evictions.
#[derive(Clone, Default)]
pub struct EvictionCounters {
    pub incarnation: Option<String>,
    pub total: u64,
    /// A class that holds nothing is left out.
    pub classes: BTreeMap<u8, u64>,
}

#[derive(Clone, Copy)]
pub struct TrackedKey {
    recency: u64,
    /// Unix time.
    expires: u32,
    /// Half the size of an `Option<BucketId>`. Ids begin at 1.
    bucket: Option<NonZeroI64>,
    class: u8,
    fetched: bool,
}

pub type TrackedKeys = HashSample<TrackedKey>;

impl TrackedKey {
    pub fn new(bucket: Option<BucketId>, item: &ListedItem) -> Self {
        let (recency, expires) = (recency(item), item.expires.unwrap_or(u32::MAX));
        let bucket = bucket.and_then(|id| NonZeroI64::new(id.0));
        Self { recency, expires, bucket, class: item.class, fetched: item.fetched }
    }
}

/// What is kept of one node from sweep to sweep.
#[derive(Default)]
pub struct EvictionTracker {
    /// The last that were read.
    pub counters: Option<EvictionCounters>,
    /// How much of each class's count has been shared out.
    shared: BTreeMap<u8, u64>,
    sample: TrackedKeys,
}

impl EvictionTracker {
    /// Takes the counters from before a listing. The first are where counting begins.
    pub fn begin(&mut self, before: EvictionCounters) {
        match &self.counters {
            None => self.shared = before.classes.clone(),
            // It has restarted, or had a `stats reset`.
            Some(last) if last.incarnation != before.incarnation || last.total > before.total => {
                *self = Self::default();
            }
            Some(_) => {}
        }
        self.counters = Some(before);
    }

    /// The keys that `listed` no longer has and that have not expired, oldest first.
    pub fn gone(&self, listed: &TrackedKeys, now: u32) -> Vec<TrackedKey> {
        let is_gone = |(hash, key): &(&u64, &TrackedKey)| {
            key.expires > now && listed.covers(**hash) && !listed.contains(**hash)
        };
        let mut gone: Vec<TrackedKey> =
            self.sample.keys().filter(is_gone).map(|(_, key)| *key).collect();
        gone.sort_unstable_by_key(|key| key.recency);
        gone
    }

    /// Gives what each bucket has lost. `after` are the counters from after the listing: what they
    /// add may be of keys that were listed still, so it waits unless gone keys account for it.
    pub fn finish(
        &mut self,
        listed: TrackedKeys,
        gone: &[TrackedKey],
        after: Option<EvictionCounters>,
    ) -> EvictionsByBucket {
        let before: EvictionCounters = self.counters.take().unwrap_or_default();
        let after = after.filter(|after| after.total >= before.total).unwrap_or(before.clone());
        let weight: u64 = self.sample.weight().max(listed.weight());
        let mut lost = EvictionsByBucket::new();
        let mut matched: BTreeMap<u8, Vec<&TrackedKey>> = BTreeMap::new();
        for key in gone {
            for class in [key.class, REASSIGNED] {
                let shared = self.shared.entry(class).or_default();
                let count = after.classes.get(&class).unwrap_or(&0).saturating_sub(*shared);
                if count > 0 {
                    *shared += count.min(weight);
                    share(count.min(weight), &[key], &mut lost);
                    matched.entry(class).or_default().push(key);
                    break;
                }
            }
        }
        for (&class, &count) in &before.classes {
            let shared = self.shared.entry(class).or_default();
            let rest = count.saturating_sub(*shared);
            *shared += rest;
            let matched = matched.remove(&class).unwrap_or_default();
            if weight > 1 && rest / weight < matched.len() as u64 {
                // No more than the sample's error.
                share(rest, &matched, &mut lost);
            } else if rest > 0 {
                let next = self.next_in_line(&listed, class);
                share(rest, if next.is_empty() { &matched } else { &next }, &mut lost);
            }
        }
        (self.counters, self.sample) = (Some(after), listed);
        lost
    }

    /// Leaves out keys that were read and have lasted since the last listing: the LRU shields them.
    fn next_in_line<'a>(&self, listed: &'a TrackedKeys, class: u8) -> Vec<&'a TrackedKey> {
        let is_exposed = |(hash, key): &(&u64, &TrackedKey)| {
            key.class == class && !(key.fetched && self.sample.contains(**hash))
        };
        let mut keys: Vec<&TrackedKey> =
            listed.keys().filter(is_exposed).map(|(_, key)| key).collect();
        keys.sort_unstable_by_key(|key| key.recency);
        keys.truncate(NEXT_IN_LINE);
        keys
    }

    /// For a key that the sweeper has deleted.
    pub fn forget(&mut self, hash: u64) {
        self.sample.get_mut(hash).into_iter().for_each(|key| key.expires = 0);
    }
}

/// Shares `count` evenly among the owners of `keys`.
fn share(count: u64, keys: &[&TrackedKey], lost: &mut EvictionsByBucket) {
    let parts = keys.len() as u64;
    for (key, index) in keys.iter().zip(0..) {
        let part = count / parts + u64::from(index < count % parts);
        if let Some(bucket) = key.bucket.filter(|_| part > 0) {
            let sum = lost.entry(BucketId(bucket.get())).or_default();
            *sum = sum.saturating_add(part);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// Sweeps a node of one class that has the keys `held`, numbered in the order of writing, and
    /// has evicted so many before and after the listing. Gives the losses of the buckets 1 and 2.
    fn sweep(
        tracker: &mut EvictionTracker,
        most: usize,
        held: &[(Range<u64>, Option<i64>)],
        evicted: [u64; 2],
    ) -> [u64; 2] {
        let [before, after] = evicted.map(|total| EvictionCounters {
            total,
            classes: [(1, total)].into(),
            ..EvictionCounters::default()
        });
        tracker.begin(before);
        let mut listed = TrackedKeys::default();
        for (keys, bucket) in held {
            for n in keys.clone() {
                let item = ListedItem { cas: n, class: 1, ..ListedItem::default() };
                let key = TrackedKey::new(bucket.map(BucketId), &item);
                listed.offer(hash(&n.to_le_bytes()), key, most);
            }
        }

        assert!(listed.size() <= most);
        let gone = tracker.gone(&listed, 1);
        let lost = tracker.finish(listed, &gone, Some(after));
        [1, 2].map(|id| lost.get(&BucketId(id)).copied().unwrap_or(0))
    }

    #[test]
    fn deleted_keys_and_earlier_evictions_are_not_counted() {
        let tracker = &mut EvictionTracker::default();
        let all = [(0..100, Some(1)), (100..200, Some(2))];
        assert_eq!(sweep(tracker, 1000, &all, [7, 7]), [0, 0]);
        (0..10_u64).for_each(|n| tracker.forget(hash(&n.to_le_bytes())));
        let left = [(40..100, Some(1)), (150..200, Some(2))];
        assert_eq!(sweep(tracker, 1000, &left, [37, 37]), [30, 0]);
    }

    #[test]
    fn an_eviction_during_a_listing_waits_for_the_next() {
        let tracker = &mut EvictionTracker::default();
        let all = [(0..10, Some(1)), (10..200, Some(2))];
        sweep(tracker, 1000, &all, [0, 0]);
        assert_eq!(sweep(tracker, 1000, &all, [0, 10]), [0, 0]);
        assert_eq!(sweep(tracker, 1000, &all[1..], [10, 10]), [10, 0]);
    }

    #[test]
    fn keys_that_no_listing_saw_go_to_those_next_in_line() {
        let tracker = &mut EvictionTracker::default();
        sweep(tracker, 1000, &[(0..50, None)], [0, 0]);
        let held = [(900..1000, Some(1)), (1000..1500, Some(2))];
        assert_eq!(sweep(tracker, 1000, &held, [900, 900]), [850, 0]);
    }

    #[test]
    fn a_sample_shares_out_the_true_count_nearly_right() {
        let tracker = &mut EvictionTracker::default();
        sweep(tracker, 4096, &[(0..20_000, Some(1)), (20_000..60_000, Some(2))], [0, 0]);
        let held = [(30_000..60_000, Some(2)), (60_000..90_000, None)];
        let [first, second] = sweep(tracker, 4096, &held, [30_000, 30_000]);
        assert!(first + second == 30_000 && first.abs_diff(20_000) < 2000, "{first} {second}");
    }

    #[test]
    fn after_a_reset_counting_begins_at_zero() {
        let tracker = &mut EvictionTracker::default();
        sweep(tracker, 1000, &[(0..100, Some(1))], [500, 500]);
        assert_eq!(sweep(tracker, 1000, &[(20..100, Some(1))], [20, 20]), [20, 0]);
    }
}
