//! Planning: when a cluster will be full, what a node more or fewer would do, and what tenants used.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

crate::word_enum! {
    /// Where a cluster's memory is heading.
    TrendVerdict {
        /// There is too little history, or the nodes do not tell their memory.
        Unknown = "unknown",
        /// It would not be full within a year.
        NotGrowing = "not_growing",
        /// It will be full at `full_at`.
        Filling = "filling",
        /// It grows, but its buckets will reach their quotas before it is full.
        CappedByQuotas = "capped_by_quotas",
        /// It is full already, or its nodes evict.
        Full = "full",
    }
}

impl TrendVerdict {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unknown => "Unknown",
            Self::NotGrowing => "Not growing",
            Self::Filling => "Filling",
            Self::CappedByQuotas => "Capped by quotas",
            Self::Full => "Full",
        }
    }
}

/// When a cluster will be full at the present trend.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MemoryTrend {
    pub verdict: TrendVerdict,
    /// The answer in plain words, with the period and the rate.
    pub summary: String,
    /// What the nodes hold. Null, as is `full_bytes`, if they have not told lately.
    pub used_bytes: Option<u64>,
    /// About what they hold when they begin to evict.
    pub full_bytes: Option<u64>,
    /// Negative if it shrinks. Null, as are `from` and `to`, with too little history.
    pub bytes_per_day: Option<f64>,
    /// The period that the rate is from.
    pub from: Option<DateTime<Utc>>,
    pub to: Option<DateTime<Utc>>,
    /// Only with the verdict `filling`.
    pub full_at: Option<DateTime<Utc>>,
    /// When the buckets reach their quotas. Only with the verdict `capped_by_quotas`.
    pub capped_at: Option<DateTime<Utc>>,
}

/// A bucket's hit ratio with one node more, and with one fewer. Ratios are from 0 to 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BucketOutlook {
    pub bucket: String,
    pub tenant: String,
    pub quota_mb: u64,
    /// Null, as are the next two, while it has too little traffic to predict from.
    pub hit_ratio: Option<f64>,
    pub with_one_more: Option<f64>,
    /// Also null if no node can go.
    pub with_one_fewer: Option<f64>,
    /// Why a figure is missing or may yet change.
    pub note: Option<String>,
}

/// A cluster's trend, and what another number of nodes would do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ClusterOutlook {
    pub cluster: String,
    pub trend: MemoryTrend,
    /// Without those that are failed over or leaving.
    pub nodes: u32,
    /// The size of the node that is taken to come or go: their mean. Null without nodes.
    pub node_mb: Option<u64>,
    /// What one node more would do, in plain words.
    pub one_more: String,
    /// What one fewer would do, or why none can go.
    pub one_fewer: String,
    /// What those predictions assume.
    pub assumption: String,
    /// In order of name.
    pub buckets: Vec<BucketOutlook>,
}

/// What a tenant's buckets used in a month. Each figure is null if none of the month was measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TenantUsage {
    pub tenant: String,
    /// Whether the tenant has been deleted since. Its name is then its id, as in `#7`.
    pub deleted: bool,
    /// What they held, copies included, times how long. One MB for an hour is 1.
    pub memory_mb_hours: Option<f64>,
    /// The same of their quotas.
    pub quota_mb_hours: Option<f64>,
    /// Gets, sets, updates and deletes through gateways.
    pub operations: Option<u64>,
    pub bytes_in: Option<u64>,
    pub bytes_out: Option<u64>,
}

/// What each tenant used in a calendar month, in UTC.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MonthlyUsage {
    /// In order of name.
    pub items: Vec<TenantUsage>,
    /// Always null: the list is one page.
    pub next: Option<String>,
    /// Such as `2026-12`.
    pub month: String,
    pub from: DateTime<Utc>,
    /// The month's end, or the present while it runs.
    pub to: DateTime<Utc>,
    pub running: bool,
    /// The seconds between the two in which a gateway reported, and whose history is still kept.
    pub measured_seconds: u64,
    /// Their part of that time, from 0 to 1.
    pub measured_share: f64,
    /// How much of the month the figures cover, in plain words.
    pub summary: String,
    /// The months that the history is kept for, newest first.
    pub months: Vec<String>,
}
