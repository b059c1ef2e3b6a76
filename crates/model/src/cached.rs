//! Cached names: what applications say that each of their read-through calls has saved them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::names::BucketId;

/// The longest name, in bytes.
pub const MAX_NAME_BYTES: usize = 100;
/// The most names that are counted for one bucket in one minute, and the most that are listed.
pub const MAX_NAMES: usize = 256;

/// Whether `name` can be counted: one word of printable text.
pub fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.chars().any(|c| c == ' ' || c.is_control())
}

/// The reads of one name. Each is a local hit, a hit or a miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct Reads {
    /// Served from the application's own memory.
    pub local_hits: u64,
    /// Served from the bucket, or by another caller's load.
    pub hits: u64,
    /// Those that ran the loader.
    pub misses: u64,
    /// The time that those loaders took together, in microseconds.
    pub load_us: u64,
}

impl Reads {
    pub fn add(&mut self, more: Self) {
        self.local_hits = self.local_hits.saturating_add(more.local_hits);
        self.hits = self.hits.saturating_add(more.hits);
        self.misses = self.misses.saturating_add(more.misses);
        self.load_us = self.load_us.saturating_add(more.load_us);
    }
}

/// What clients told a gateway of one name in one second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct NameCounters {
    pub bucket: BucketId,
    pub name: String,
    pub reads: Reads,
}

/// One name, over a stretch of time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CachedName {
    pub name: String,
    /// Served from the application's own memory.
    pub local_hits: u64,
    /// Served from the bucket, or by another caller's load.
    pub hits: u64,
    /// Reads that ran the loader.
    pub misses: u64,
    /// Hits of both kinds over all reads, from 0 to 1. Null without reads.
    pub hit_ratio: Option<f64>,
    /// The mean time of a load. Null without misses.
    pub mean_load_ms: Option<f64>,
    /// An estimate: what the hits of both kinds would have taken at that mean.
    pub saved_seconds: Option<f64>,
}

impl CachedName {
    pub fn new(name: String, Reads { local_hits, hits, misses, load_us }: Reads) -> Self {
        let served = local_hits.saturating_add(hits);
        let mean_load_ms = (misses > 0).then(|| load_us as f64 / misses as f64 / 1000.0);
        Self {
            name,
            local_hits,
            hits,
            misses,
            hit_ratio: crate::stats::hit_ratio(served, misses),
            mean_load_ms,
            saved_seconds: mean_load_ms.map(|mean| mean * served as f64 / 1000.0),
        }
    }
}

/// A bucket's cached names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CachedNames {
    /// Since when they are counted: the range's start, rounded down to a minute, or past two days
    /// to an hour.
    pub from: DateTime<Utc>,
    /// The most read first, and 256 at most.
    pub items: Vec<CachedName>,
}
