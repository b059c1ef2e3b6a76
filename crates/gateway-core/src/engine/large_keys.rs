//! Remembers which keys have large values, so that their gets can take a link of their own.

use crate::metrics::RequestSummary;

/// Keys that share one of these places displace each other.
const PLACES: usize = 4096;

/// The hashes of keys whose value was large when it was last read.
pub struct LargeKeys {
    large_bytes: usize,
    /// Empty until there is such a key.
    hashes: Vec<u64>,
}

impl LargeKeys {
    pub fn new(large_bytes: usize) -> Self {
        Self { large_bytes, hashes: Vec::new() }
    }

    /// Call with the length of each value that a node returns.
    #[inline]
    pub fn note(&mut self, request: &RequestSummary, length: usize) {
        if length >= self.large_bytes {
            self.hashes.resize(PLACES, 0);
            self.hashes[request.hash() as usize % PLACES] = request.hash();
        } else if length > 0 && self.contains(request) {
            self.hashes[request.hash() as usize % PLACES] = 0;
        }
    }

    #[inline]
    pub fn is_in_use(&self) -> bool {
        !self.hashes.is_empty()
    }

    #[inline]
    pub fn contains(&self, request: &RequestSummary) -> bool {
        self.hashes.get(request.hash() as usize % PLACES) == Some(&request.hash())
    }
}
