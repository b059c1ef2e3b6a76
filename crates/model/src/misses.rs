//! Why gets miss, the families that keys fall into, and why a hit ratio fell.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::events::AuditEvent;

/// The family of the keys that are in none of a bucket's largest.
pub const OTHER_FAMILY: &str = "(other)";
/// The most patterns that a bucket's owner can set.
pub const MAX_FAMILY_PATTERNS: usize = 50;

crate::word_enum! {
    /// Why a key was not there.
    MissCause {
        NeverStored = "never_stored",
        Expired = "expired",
        Deleted = "deleted",
        Flushed = "flushed",
        EvictedByQuota = "evicted_by_quota",
        EvictedByNode = "evicted_by_node",
        NodeLost = "node_lost",
        /// Its store was too large, or over a limit.
        Refused = "refused",
        Unknown = "unknown",
    }
}

impl MissCause {
    pub fn label(self) -> &'static str {
        match self {
            Self::NeverStored => "Never stored",
            Self::Expired => "Expired",
            Self::Deleted => "Deleted",
            Self::Flushed => "Flushed",
            Self::EvictedByQuota => "Evicted by the quota",
            Self::EvictedByNode => "Evicted by a full node",
            Self::NodeLost => "Lost with a node",
            Self::Refused => "Refused when stored",
            Self::Unknown => "Unknown",
        }
    }
}

/// One cause's part of some misses.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CauseShare {
    pub cause: MissCause,
    /// From 0 to 1, estimated from a sample.
    pub share: f64,
}

/// A bucket's misses in a period, by cause.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MissCauses {
    /// Every cause, the largest first. Empty if there was no miss.
    pub items: Vec<CauseShare>,
    /// Always null: the list is one page.
    pub next: Option<String>,
    /// Counted, not estimated.
    pub gets: u64,
    pub misses: u64,
    /// The time that the figures are of.
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
}

/// The keys of one shape. Its figures are estimated from samples.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Family {
    /// Such as `user:*:profile`, or `(other)` for the rest.
    pub pattern: String,
    /// Whether the bucket's owner has set it.
    pub custom: bool,
    pub gets: u64,
    pub misses: u64,
    pub stores: u64,
    /// From 0 to 1. Null without gets.
    pub hit_ratio: Option<f64>,
    /// The causes that it has, the largest first.
    pub causes: Vec<CauseShare>,
    /// Of the values that were stored, or else of those that were read.
    pub mean_value_bytes: Option<u64>,
    pub max_value_bytes: Option<u64>,
    /// The geometric mean and the longest, of the stores that had a time to live.
    pub typical_ttl_seconds: Option<u64>,
    pub max_ttl_seconds: Option<u64>,
    /// The part of its stores that had none.
    pub without_ttl: Option<f64>,
    /// What it held at the last sweep, copies included. Null until there has been one.
    pub items: Option<u64>,
    pub bytes: Option<u64>,
    /// Those of the bytes that had not been read since they were stored.
    pub unread_bytes: Option<u64>,
}

/// A bucket's families in a period.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Families {
    /// The busiest first.
    pub items: Vec<Family>,
    /// Always null: the list is one page.
    pub next: Option<String>,
    /// The time that their traffic is of.
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
    /// When their memory was counted.
    pub swept_at: Option<DateTime<Utc>>,
}

/// The families that a bucket's owner has set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct FamilyPatterns {
    /// `*` stands for any text. The first that matches a key is its family.
    pub patterns: Vec<String>,
}

/// Why the hit ratio fell in a stretch of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Explanation {
    /// The answer with its evidence, or that nothing stands out, or that nothing was measured.
    pub summary: String,
    /// Null if nothing stands out.
    pub cause: Option<MissCause>,
    /// The family and the bucket with most of that cause's new misses.
    pub family: Option<String>,
    pub bucket: Option<String>,
    /// What to do about it.
    pub advice: Option<String>,
    /// Null, as is `ratio_before`, if the hit ratio did not fall.
    pub fell_at: Option<DateTime<Utc>>,
    pub ratio_before: Option<f64>,
    /// While it was down, or else in the whole stretch. Null without gets.
    pub ratio: Option<f64>,
    /// The largest parts of the new misses.
    pub evidence: Vec<NewMisses>,
    /// What happened about then, newest first.
    pub events: Vec<AuditEvent>,
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
}

/// A part of the misses beyond those that there were before.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NewMisses {
    pub bucket: String,
    pub family: String,
    pub cause: MissCause,
    /// From 0 to 1.
    pub share: f64,
}
