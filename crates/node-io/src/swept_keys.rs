//! What sweeps have listed and evicted of each bucket's sampled keys. The sweeper writes it, and the
//! worker that tells the causes of misses takes it.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, Mutex},
};

use memdeck_model::{
    names::BucketId,
    trace::{KEY_BITS, MAX_SHIFT, is_sampled},
    usage::Amount,
};
use memdeck_protocol::{
    admin::ListedItem,
    keys::{StoredKey, slot_and_hash},
};
use memdeck_supervisor::lock;

/// In the listings of a sweep: of one bucket, and of all.
const MAX_LISTED: (usize, usize) = (16_384, 131_072);
/// Evictions that wait to be taken. More are dropped, and their misses have no known cause.
const MAX_EVICTED: usize = 262_144;

/// Which of a bucket's keys are sampled.
#[derive(Clone, Copy)]
pub struct SampleRule {
    pub slot_seed: i64,
    pub shift: u8,
}

impl SampleRule {
    /// The hash that gateways know a stored key by, if it is sampled. That of a key which was too
    /// long to be stored whole matches none of theirs.
    pub fn hash_of(self, stored: &StoredKey<'_>) -> Option<u64> {
        let hash: u64 = slot_and_hash(self.slot_seed, &stored.client_key()).1 >> (64 - KEY_BITS);
        is_sampled(hash, self.shift).then_some(hash)
    }
}

pub type SampleRules = Arc<HashMap<BucketId, SampleRule>>;

pub struct SweptKey {
    pub hash: u64,
    /// As the client wrote it.
    pub key: Box<[u8]>,
    pub size: u32,
    pub expires: Option<u32>,
    pub was_read: bool,
}

/// A bucket's sampled keys in one sweep, once for each copy.
#[derive(Default)]
pub struct BucketListing {
    pub shift: u8,
    pub keys: Vec<SweptKey>,
    /// When the sweep began, in microseconds of Unix time.
    pub began: i64,
    /// All that the bucket held after it.
    pub held: Amount,
}

impl BucketListing {
    fn thin(&mut self, shift: u8) {
        self.shift = self.shift.max(shift).min(MAX_SHIFT);
        self.keys.retain(|key| is_sampled(key.hash, self.shift));
    }
}

/// Gathers the listings of one sweep, within [`MAX_LISTED`].
#[derive(Default)]
pub struct SweepListings {
    pub buckets: HashMap<BucketId, BucketListing>,
    /// At least as many as there are.
    keys: usize,
}

impl SweepListings {
    pub fn offer(&mut self, bucket: BucketId, rule: SampleRule, stored: &[u8], item: &ListedItem) {
        let Some(stored) = StoredKey::parse(stored) else { return };
        let Some(hash) = rule.hash_of(&stored) else { return };
        let new = || BucketListing { shift: rule.shift, ..BucketListing::default() };
        let listing: &mut BucketListing = self.buckets.entry(bucket).or_insert_with(new);
        if !is_sampled(hash, listing.shift) || listing.keys.len() > MAX_LISTED.0 {
            return;
        }
        let (key, ListedItem { size, expires, fetched, .. }) = (stored.client_key().into(), *item);
        listing.keys.push(SweptKey { hash, key, size, expires, was_read: fetched });
        if listing.keys.len() > MAX_LISTED.0 {
            listing.thin(listing.shift + 1);
        }
        self.keys += 1;
        if self.keys > 2 * MAX_LISTED.1 {
            self.thin_the_largest();
        }
    }

    fn thin_the_largest(&mut self) {
        let count = |it: &Self| it.buckets.values().map(|it| it.keys.len()).sum::<usize>();
        let mut bound: usize = MAX_LISTED.0;
        while count(self) > MAX_LISTED.1 && bound > 0 {
            bound /= 2;
            let large = self.buckets.values_mut().filter(|listing| listing.keys.len() > bound);
            large.for_each(|listing| listing.thin(listing.shift + 1));
        }
        self.keys = count(self);
    }
}

/// A key that a sweep evicted for its bucket's quota, and when, in microseconds of Unix time.
pub type QuotaEviction = (BucketId, u64, i64);

#[derive(Default)]
pub struct SweptKeys {
    rules: Mutex<SampleRules>,
    /// Only each bucket's newest.
    listings: Mutex<HashMap<BucketId, BucketListing>>,
    evictions: Mutex<Vec<QuotaEviction>>,
}

impl SweptKeys {
    pub fn set_rules(&self, rules: HashMap<BucketId, SampleRule>) {
        *lock(&self.rules) = Arc::new(rules);
    }

    pub fn rules(&self) -> SampleRules {
        Arc::clone(&lock(&self.rules))
    }

    pub fn note_listings(&self, listings: impl Iterator<Item = (BucketId, BucketListing)>) {
        lock(&self.listings).extend(listings);
    }

    pub fn note_evictions(&self, more: Vec<QuotaEviction>) {
        let evictions: &mut Vec<QuotaEviction> = &mut lock(&self.evictions);
        let room: usize = MAX_EVICTED - evictions.len();
        evictions.extend(more.into_iter().take(room));
    }

    pub fn take(&self) -> (HashMap<BucketId, BucketListing>, Vec<QuotaEviction>) {
        (mem::take(&mut lock(&self.listings)), mem::take(&mut lock(&self.evictions)))
    }
}
