//! The demo's tenants, and the application behind each of its buckets.

use std::ops::RangeInclusive;

use memdeck_model::copies::Copies;

/// Each tenant's name and quota in MB. They leave the visitor room for buckets of their own.
pub const TENANTS: [(&str, i64); 2] = [("shop", 128), ("newsroom", 96)];

/// An application that reads through the cache, and stores what it missed.
pub struct DemoWorkload {
    pub bucket: &'static str,
    pub tenant: &'static str,
    pub quota_mb: i64,
    pub copies: Copies,
    /// What its keys start with.
    pub noun: &'static str,
    pub keys: u32,
    /// The exponent of the keys' Zipf distribution: the higher, the fewer keys get most reads.
    pub skew: f64,
    pub value_bytes: RangeInclusive<usize>,
    pub ttl_seconds: u32,
    /// On average. The rate rises and falls in a wave, and sometimes surges.
    pub visits_per_second: f64,
    pub wave_seconds: f64,
    pub keys_per_visit: usize,
    /// The share of visits that change what they read, and so delete it from the cache.
    pub deletes: f64,
    /// The share of visits that extend a key's life.
    pub touches: f64,
    /// The share of visits that raise a counter.
    pub counts: f64,
    pub extras: &'static [Extra],
}

/// Another kind of item, of which some visits read one.
pub struct Extra {
    pub noun: &'static str,
    pub keys: u32,
    /// Of the visits.
    pub share: f64,
    pub bytes: RangeInclusive<usize>,
    /// In seconds. 0 is for ever.
    pub ttl: u32,
}

pub const WORKLOADS: &[DemoWorkload] = &[
    DemoWorkload {
        bucket: "catalog",
        tenant: "shop",
        quota_mb: 32,
        copies: Copies::ONE,
        noun: "product",
        keys: 20_000,
        skew: 1.25,
        value_bytes: 400..=2400,
        ttl_seconds: 600,
        visits_per_second: 320.0,
        wave_seconds: 170.0,
        keys_per_visit: 2,
        deletes: 0.02,
        touches: 0.0,
        counts: 0.15,
        extras: &[
            // Every visit reads the one item of settings, which makes it a hot key.
            Extra { noun: "settings", keys: 1, share: 1.0, bytes: 200..=200, ttl: 0 },
            Extra { noun: "price", keys: 20_000, share: 0.3, bytes: 10..=40, ttl: 30 },
            Extra { noun: "category", keys: 60, share: 0.03, bytes: 8000..=90_000, ttl: 21_600 },
        ],
    },
    DemoWorkload {
        bucket: "carts",
        tenant: "shop",
        quota_mb: 16,
        copies: Copies::TWO,
        noun: "cart",
        keys: 2000,
        skew: 0.8,
        value_bytes: 150..=900,
        ttl_seconds: 120,
        visits_per_second: 140.0,
        wave_seconds: 230.0,
        keys_per_visit: 1,
        deletes: 0.08,
        touches: 0.4,
        counts: 0.0,
        extras: &[Extra {
            noun: "wishlist",
            keys: 3000,
            share: 0.1,
            bytes: 50..=3000,
            ttl: 86_400,
        }],
    },
    DemoWorkload {
        bucket: "articles",
        tenant: "newsroom",
        quota_mb: 32,
        copies: Copies::ON_EVERY_NODE,
        noun: "article",
        keys: 1500,
        skew: 1.4,
        value_bytes: 3000..=6000,
        ttl_seconds: 45,
        visits_per_second: 120.0,
        wave_seconds: 95.0,
        keys_per_visit: 2,
        deletes: 0.005,
        touches: 0.0,
        counts: 0.3,
        extras: &[Extra { noun: "comments", keys: 1500, share: 0.2, bytes: 100..=12_000, ttl: 10 }],
    },
    // Far more than its quota holds, so this one brings the evictions, and a sizing curve that rises.
    DemoWorkload {
        bucket: "images",
        tenant: "newsroom",
        quota_mb: 48,
        copies: Copies::ONE,
        noun: "image",
        keys: 4000,
        skew: 0.75,
        value_bytes: 50_000..=70_000,
        ttl_seconds: 3600,
        visits_per_second: 45.0,
        wave_seconds: 310.0,
        keys_per_visit: 1,
        deletes: 0.0,
        touches: 0.0,
        counts: 0.0,
        extras: &[Extra {
            noun: "thumbnail",
            keys: 5000,
            share: 0.5,
            bytes: 2000..=5000,
            ttl: 1800,
        }],
    },
];
