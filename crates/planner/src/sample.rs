//! A bounded sample of keys. They are chosen by their hash, so two listings choose alike.

use std::collections::BTreeMap;

/// Holds the keys whose hashes begin with `level` zeros.
#[derive(Debug)]
pub struct HashSample<T> {
    pub level: u32,
    /// By hash.
    pub keys: BTreeMap<u64, T>,
}

impl<T> Default for HashSample<T> {
    fn default() -> Self {
        Self { level: 0, keys: BTreeMap::new() }
    }
}

impl<T> HashSample<T> {
    /// How many keys each of the sample stands for.
    pub fn weight(&self) -> u64 {
        1 << self.level.min(40)
    }

    pub fn covers(&self, hash: u64) -> bool {
        hash.leading_zeros() >= self.level
    }

    /// Keeps at most `most` keys. Gives what it holds under `hash`, which is the first offer's, as a
    /// listing may have a key twice.
    pub fn offer(&mut self, hash: u64, key: T, most: usize) -> Option<&mut T> {
        if !self.covers(hash) {
            return None;
        }
        self.keys.entry(hash).or_insert(key);
        while self.keys.len() > most {
            self.level += 1;
            self.keys.retain(|hash, _| hash.leading_zeros() >= self.level);
        }
        self.keys.get_mut(&hash)
    }
}
