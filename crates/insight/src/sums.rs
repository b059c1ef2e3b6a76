//! A family's traffic in some time. The figures add up across time, so they can be rolled up.

use std::ops::AddAssign;

use memdeck_model::{key_samples::RequestKind, misses::MissCause};

pub const CAUSES: usize = MissCause::ALL.len();
/// How many figures of [`FamilySums::to_stored`] are sums, and how many then are maxima.
pub const STORED_FIGURES: (usize, usize) = (7 + CAUSES, 2);
/// The name of the row that has a bucket's counted hits and misses.
pub const WHOLE_BUCKET: &str = "";

/// Estimates, each scaled up from its sample.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FamilySums {
    pub hits: f64,
    pub misses: f64,
    pub stores: f64,
    pub bytes_read: f64,
    pub bytes_stored: f64,
    /// The stores with a time to live, and the sum of its logarithms.
    pub stores_with_ttl: f64,
    pub ttl_logs: f64,
    /// The misses of the keys that are followed, in the order of [`MissCause::ALL`].
    pub causes: [f64; CAUSES],
    pub max_bytes: f64,
    pub max_ttl: f64,
}

impl FamilySums {
    pub fn add_requests(&mut self, kind: RequestKind, count: f64, bytes: u32, ttl: u32) {
        self.max_bytes = self.max_bytes.max(bytes.into());
        match kind {
            RequestKind::Miss => self.misses += count,
            RequestKind::Hit => {
                self.hits += count;
                self.bytes_read += count * f64::from(bytes);
            }
            RequestKind::Store => {
                self.stores += count;
                self.bytes_stored += count * f64::from(bytes);
                if ttl > 0 {
                    self.stores_with_ttl += count;
                    self.ttl_logs += count * f64::from(ttl).ln();
                    self.max_ttl = self.max_ttl.max(ttl.into());
                }
            }
        }
    }

    pub fn gets(&self) -> f64 {
        self.hits + self.misses
    }

    pub fn hit_ratio(&self) -> Option<f64> {
        (self.gets() > 0.0).then(|| self.hits / self.gets())
    }

    pub fn activity(&self) -> f64 {
        self.gets() + self.stores + self.causes.iter().sum::<f64>()
    }

    pub fn typical_ttl(&self) -> Option<u64> {
        (self.stores_with_ttl > 0.0)
            .then(|| (self.ttl_logs / self.stores_with_ttl).exp().round() as u64)
    }

    pub fn mean_value_bytes(&self) -> Option<u64> {
        let mean = |bytes: f64, count: f64| (count > 0.0).then(|| (bytes / count).round() as u64);
        mean(self.bytes_stored, self.stores).or(mean(self.bytes_read, self.hits))
    }

    /// Its misses, divided as those of its followed keys are. A sample of keys may lack the one that
    /// misses most, and one of requests does not. So the number comes from the latter.
    pub fn misses_by_cause(&self) -> [f64; CAUSES] {
        let followed: f64 = self.causes.iter().sum();
        std::array::from_fn(|index| match followed > 0.0 {
            true => self.misses * self.causes[index] / followed,
            false if index == MissCause::Unknown as usize => self.misses,
            false => 0.0,
        })
    }

    /// The order is stored.
    pub fn to_stored(self) -> Vec<f64> {
        let Self {
            hits, misses, stores, bytes_read, bytes_stored, stores_with_ttl, ttl_logs, ..
        } = self;
        let sums = [hits, misses, stores, bytes_read, bytes_stored, stores_with_ttl, ttl_logs];
        let all = sums.into_iter().chain(self.causes).chain([self.max_bytes, self.max_ttl]);
        all.collect()
    }

    pub fn from_stored(figures: &[f64]) -> Self {
        let mut figures = figures.iter().copied();
        let mut next = || figures.next().unwrap_or(0.0);
        Self {
            hits: next(),
            misses: next(),
            stores: next(),
            bytes_read: next(),
            bytes_stored: next(),
            stores_with_ttl: next(),
            ttl_logs: next(),
            causes: std::array::from_fn(|_| next()),
            max_bytes: next(),
            max_ttl: next(),
        }
    }
}

impl AddAssign<&Self> for FamilySums {
    fn add_assign(&mut self, more: &Self) {
        self.hits += more.hits;
        self.misses += more.misses;
        self.stores += more.stores;
        self.bytes_read += more.bytes_read;
        self.bytes_stored += more.bytes_stored;
        self.stores_with_ttl += more.stores_with_ttl;
        self.ttl_logs += more.ttl_logs;
        self.causes.iter_mut().zip(more.causes).for_each(|(sum, more)| *sum += more);
        self.max_bytes = self.max_bytes.max(more.max_bytes);
        self.max_ttl = self.max_ttl.max(more.max_ttl);
    }
}

/// What a family held at a sweep, copies included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FamilyMemory {
    pub items: f64,
    pub bytes: f64,
    pub unread_bytes: f64,
}

impl AddAssign<&Self> for FamilyMemory {
    fn add_assign(&mut self, more: &Self) {
        self.items += more.items;
        self.bytes += more.bytes;
        self.unread_bytes += more.unread_bytes;
    }
}
