//! Which keys are busy, and what another quota would do for a bucket.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::names::NodeId;

/// The most keys in a list of top keys.
pub const MAX_TOP_KEYS: usize = 50;
/// The longest time that the figures of top keys are over.
pub const TOP_KEYS_SECONDS: u64 = 30;

crate::word_enum! {
    /// What a list of top keys is ordered by, greatest first.
    KeyOrder {
        Ops = "ops",
        Misses = "misses",
        Size = "size",
    }
}

/// Which top keys are wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct TopKeysQuery {
    /// `ops` for the hottest (the default), `misses` for the most missed, `size` for the largest.
    #[cfg_attr(feature = "openapi", param(inline))]
    pub by: Option<KeyOrder>,
    /// From 1 to 50. By default 50.
    pub limit: Option<usize>,
}

/// The top keys, and the time that they are of.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TopKeys {
    pub items: Vec<TopKey>,
    /// Always null: the list is one page.
    pub next: Option<String>,
    /// Null, as is `to`, while no gateway has reported, or if nothing is stored of a past time. An
    /// empty list then says nothing.
    pub from: Option<DateTime<Utc>>,
    pub to: Option<DateTime<Utc>>,
}

/// A key's traffic through all gateways in the last 30 seconds, estimated from a sample.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TopKey {
    /// As the client wrote it. Bytes that are not printable are `\xNN`, and a backslash is doubled.
    pub key: String,
    pub bucket: String,
    /// The node that answers most of its requests.
    pub node: NodeId,
    /// Its part of the requests that gateways send to that node, from 0 to 1.
    pub node_share: f64,
    pub ops_per_second: f64,
    pub misses_per_second: f64,
    /// From 0 to 1. Null without gets.
    pub hit_ratio: Option<f64>,
    /// Of values, read and written.
    pub bytes_per_second: f64,
    /// The length of its largest value. Null if none was seen.
    pub value_bytes: Option<u64>,
}

/// A bucket's predicted hit ratio against its quota.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Sizing {
    /// From a quarter to four times today's quota, smallest first. Empty with too little traffic.
    pub items: Vec<SizingPoint>,
    /// Always null: the curve is one page.
    pub next: Option<String>,
    /// Today's quota, or that of a stored curve.
    pub quota_mb: u64,
    /// The largest that the cluster has room for. Null for a past time.
    #[serde(default)]
    pub max_quota_mb: Option<u64>,
    /// What doubling and halving the quota would do, or why that is not known, in plain words.
    pub summary: String,
    /// The gets that the curve is from.
    pub gets: u64,
    /// When the first of them was made.
    pub since: Option<DateTime<Utc>>,
    /// The share of the keys that is followed, from 0 to 1.
    pub sampled_share: Option<f64>,
    /// The time that all this is of. Null if nothing is stored of a past time.
    #[serde(default)]
    pub at: Option<DateTime<Utc>>,
    /// Whether the curve is one that was stored earlier.
    #[serde(default)]
    pub stored: bool,
}

/// What one quota would give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SizingPoint {
    pub quota_mb: u64,
    /// From 0 to 1. At today's quota it is the measured one.
    pub hit_ratio: f64,
    /// False while a bucket of this size would still be filling, so that the figure may yet change.
    pub settled: bool,
}

impl Sizing {
    pub fn at(&self, quota_mb: u64) -> Option<SizingPoint> {
        self.items.iter().find(|point| point.quota_mb == quota_mb).copied()
    }

    pub fn has_room_for(&self, quota_mb: u64) -> bool {
        self.max_quota_mb.is_some_and(|most| quota_mb <= most)
    }

    pub fn today(&self) -> Option<SizingPoint> {
        self.at(self.quota_mb)
    }

    /// Rounded up to a whole MB. None for a quota of 1 MB.
    pub fn halved(&self) -> Option<SizingPoint> {
        self.at(self.quota_mb.div_ceil(2)).filter(|_| self.quota_mb > 1)
    }

    pub fn doubled(&self) -> Option<SizingPoint> {
        self.at(self.quota_mb.saturating_mul(2))
    }
}
