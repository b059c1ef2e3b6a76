//! A bounded sample of keys. They are chosen by their hash, so two listings choose alike.

use std::collections::BTreeMap;

/// A sample of this many keys takes all its room at once, as growing would leave copies behind.
const LARGE: usize = 1024;

/// Holds the keys whose hashes begin with `level` zeros.
#[derive(Debug)]
pub struct HashSample<T> {
    pub level: u32,
    /// By hash. A tree of them all would take twice the memory.
    sorted: Vec<(u64, T)>,
    /// The few that have come since the last merge.
    recent: BTreeMap<u64, T>,
}

impl<T> Default for HashSample<T> {
    fn default() -> Self {
        Self { level: 0, sorted: Vec::new(), recent: BTreeMap::new() }
    }
}

impl<T: Copy> HashSample<T> {
    /// From what [`Self::keys`] gave.
    pub fn new(level: u32, mut sorted: Vec<(u64, T)>) -> Self {
        sorted.sort_unstable_by_key(|(hash, _)| *hash);
        Self { level, sorted, recent: BTreeMap::new() }
    }

    /// How many keys each of the sample stands for.
    pub fn weight(&self) -> u64 {
        1 << self.level.min(40)
    }

    pub fn covers(&self, hash: u64) -> bool {
        hash.leading_zeros() >= self.level
    }

    pub fn size(&self) -> usize {
        self.sorted.len() + self.recent.len()
    }

    /// Each with its hash, in no order.
    pub fn keys(&self) -> impl Iterator<Item = (&u64, &T)> {
        self.sorted.iter().map(|(hash, key)| (hash, key)).chain(&self.recent)
    }

    fn position(&self, hash: u64) -> Option<usize> {
        let search = || self.sorted.binary_search_by_key(&hash, |(hash, _)| *hash).ok();
        self.covers(hash).then(search)?
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.position(hash).is_some() || self.recent.contains_key(&hash)
    }

    pub fn get_mut(&mut self, hash: u64) -> Option<&mut T> {
        self.position(hash).map(|at| &mut self.sorted[at].1).or(self.recent.get_mut(&hash))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(u64, &mut T) -> bool) {
        self.sorted.retain_mut(|(hash, key)| keep(*hash, key));
        self.recent.retain(|hash, key| keep(*hash, key));
    }

    /// Keeps at most `most` keys. The first offer of a hash stays, as a listing may have a key twice.
    pub fn offer(&mut self, hash: u64, key: T, most: usize) {
        if !self.covers(hash) || self.position(hash).is_some() {
            return;
        }
        self.recent.entry(hash).or_insert(key);
        while self.size() > most {
            let level: u32 = self.level + 1;
            self.retain(|hash, _| hash.leading_zeros() >= level);
            self.level = level;
        }
        if self.recent.len() > self.sorted.len() / 64 {
            self.merge(most);
        }
    }

    /// In place, from the back.
    fn merge(&mut self, most: usize) {
        let mut end: usize = self.sorted.len();
        self.sorted.reserve_exact(if end < LARGE { 0 } else { most - end });
        self.sorted.extend(self.recent.iter().map(|(hash, key)| (*hash, *key)));
        for (below, entry) in std::mem::take(&mut self.recent).into_iter().enumerate().rev() {
            let at: usize = self.sorted[..end].partition_point(|(hash, _)| *hash < entry.0);
            self.sorted.copy_within(at..end, at + below + 1);
            (self.sorted[at + below], end) = (entry, at);
        }
    }
}
