//! A bucket of one quota, scaled down to the sampled keys, and kept as nodes and sweeper would.

use std::collections::HashMap;

use memdeck_model::{MB, link, trace::is_sampled, usage::TRIM_TO_PERCENT};
use memdeck_planner::sweep::victims::RecencySample;
use memdeck_protocol::admin::ListedItem;

/// Marks the entry that stands for all of a key's further copies. They are never read, so the
/// sweeper takes them first.
const COPIES: u64 = 1 << 63;
/// A gateway calls for a sweep when half of this, or of an overshoot of a quarter, is used.
const MIN_OVERSHOOT: f64 = link::MIN_OVERSHOOT as f64;
const SWEEP_EVERY_SECONDS: u32 = 2;
const PICKS: usize = 2048;

/// What all of a bucket's simulated caches have in common when an access is made.
#[derive(Clone, Copy, Default)]
pub struct ReplayClock {
    /// Unix time.
    pub now: u32,
    /// Counts the accesses.
    pub serial: u32,
    pub shift: u8,
    pub copies: u32,
}

#[derive(Clone, Copy)]
pub struct CachedEntry {
    pub size: u32,
    pub ttl: u32,
    expires: u32,
    last_access: u32,
    written: u32,
    fetched: bool,
    /// It was found here when the real bucket missed, so the store that follows would not happen.
    spared: bool,
}

impl CachedEntry {
    fn listed(&self) -> ListedItem {
        let Self { size, last_access, written, fetched, .. } = *self;
        ListedItem { size, last_access, cas: written.into(), fetched, ..ListedItem::default() }
    }
}

fn expiry(ttl: u32, at: ReplayClock) -> u32 {
    if ttl == 0 { u32::MAX } else { at.now.saturating_add(ttl) }
}

#[derive(Clone, Default)]
pub struct SimulatedCache {
    pub quota_mb: u64,
    /// Whether it has had to evict.
    pub has_filled: bool,
    items: HashMap<u64, CachedEntry>,
    bytes: u64,
    swept_at: u32,
}

impl SimulatedCache {
    /// With the items of `seed`.
    pub fn new(quota_mb: u64, seed: Option<&Self>) -> Self {
        let seed = seed.cloned().unwrap_or_default();
        Self { quota_mb, has_filled: seed.has_filled && seed.quota_mb >= quota_mb, ..seed }
    }

    pub fn entries(&self) -> usize {
        self.items.len()
    }

    /// What the bucket would hold.
    pub fn full_size(&self, at: ReplayClock) -> f64 {
        self.bytes as f64 * f64::from(at.shift).exp2()
    }

    /// Also if it has expired.
    pub fn last_known(&self, key: u64) -> Option<CachedEntry> {
        self.items.get(&key).copied()
    }

    fn live(&mut self, key: u64, at: ReplayClock) -> Option<&mut CachedEntry> {
        self.items.get_mut(&key).filter(|item| item.expires > at.now)
    }

    /// Whether it hits. memcached notes no time for an item's first read.
    pub fn read(&mut self, key: u64, really_missed: bool, at: ReplayClock) -> bool {
        let Some(item) = self.live(key, at) else { return false };
        if std::mem::replace(&mut item.fetched, true) {
            item.last_access = at.now;
        }
        item.spared = really_missed;
        true
    }

    pub fn store(&mut self, key: u64, size: u32, ttl: u32, at: ReplayClock) {
        let expires = expiry(ttl, at);
        if let Some(item) = self.live(key, at).filter(|item| item.spared) {
            (item.spared, item.ttl, item.expires) = (false, ttl, item.expires.min(expires));
            return;
        }
        let (last_access, written) = (at.now, at.serial);
        let item =
            CachedEntry { size, ttl, expires, last_access, written, fetched: false, spared: false };
        self.put(key, item, at);
    }

    pub fn extend(&mut self, key: u64, more: u32, at: ReplayClock) {
        if let Some(item) = self.live(key, at).copied() {
            let (size, last_access, written) = (item.size.saturating_add(more), at.now, at.serial);
            self.put(key, CachedEntry { size, last_access, written, fetched: false, ..item }, at);
        }
    }

    pub fn touch(&mut self, key: u64, ttl: u32, at: ReplayClock) {
        self.read(key, false, at);
        for key in [key, key | COPIES] {
            if let Some(item) = self.live(key, at) {
                (item.ttl, item.expires) = (ttl, expiry(ttl, at));
            }
        }
    }

    pub fn delete(&mut self, key: u64) {
        for key in [key, key | COPIES] {
            self.bytes -= self.items.remove(&key).map_or(0, |item| item.size.into());
        }
    }

    fn put(&mut self, key: u64, item: CachedEntry, at: ReplayClock) {
        let copies =
            CachedEntry { size: item.size.saturating_mul(at.copies.saturating_sub(1)), ..item };
        for (key, item) in [(key, item), (key | COPIES, copies)] {
            if item.size > 0 {
                self.bytes += u64::from(item.size);
                self.bytes -= self.items.insert(key, item).map_or(0, |old| old.size.into());
            }
        }
        let (held, quota) = (self.full_size(at), self.quota_mb as f64 * MB as f64);
        let trimmed = quota * TRIM_TO_PERCENT as f64 / 100.0;
        let room = quota - trimmed + (quota / 4.0).max(MIN_OVERSHOOT);
        let is_due = at.now.saturating_sub(self.swept_at) >= SWEEP_EVERY_SECONDS;
        if held > trimmed + room / 2.0 || held > quota && is_due {
            self.sweep(quota, trimmed, at);
        }
    }

    fn sweep(&mut self, quota: f64, trimmed: f64, at: ReplayClock) {
        self.swept_at = at.now;
        self.tidy(at);
        let held = self.full_size(at);
        if held > quota {
            let mut sample = RecencySample::new(self.bytes, PICKS.min(4 * self.items.len()));
            self.items.values().for_each(|item| sample.offer(&item.listed()));
            let mut rule = sample.into_rule(trimmed / held);
            self.keep(|_, item| !rule.evicts(&item.listed()));
            self.has_filled = true;
        }
    }

    /// Drops what has expired, and the keys that are no longer sampled.
    pub fn tidy(&mut self, at: ReplayClock) {
        self.keep(|key, item| item.expires > at.now && is_sampled(key & !COPIES, at.shift));
        self.items.shrink_to(self.items.len() * 3 / 2);
    }

    fn keep(&mut self, mut stays: impl FnMut(u64, &CachedEntry) -> bool) {
        self.items.retain(|key, item| stays(*key, item));
        self.bytes = self.items.values().map(|item| u64::from(item.size)).sum();
    }
}
