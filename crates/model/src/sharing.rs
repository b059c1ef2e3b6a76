//! Memory that buckets borrow and lend, and the quotas that would earn more hits.

use serde::{Deserialize, Serialize};

/// A quota and its loan together are at most this many times the quota.
pub const MAX_QUOTA_MULTIPLE: u64 = 16;

/// What a bucket has borrowed or lent. At most one of the two is above zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Loan {
    /// What it may hold beyond its quota.
    pub borrowed_mb: u64,
    /// The part of its quota that others may use until it needs it.
    pub lent_mb: u64,
}

/// Who has borrowed and lent what in a cluster, or else which quotas would do better.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MemorySharing {
    pub share_memory: bool,
    /// The state in plain words. With sharing off, what the proposal gains or why there is none.
    pub summary: String,
    /// Why nothing can be lent, although sharing is on.
    pub problem: Option<String>,
    /// The sum of all loans. What is not `lent_mb` comes from memory that is in no quota.
    pub borrowed_mb: u64,
    pub lent_mb: u64,
    /// An estimate from the curves. Null with sharing off, and while any borrower has no curve.
    pub misses_saved_per_second: Option<f64>,
    /// Null with sharing off, and until a sweep has measured the nodes.
    pub memory: Option<MemoryBreakdown>,
    /// Every bucket of the cluster: the largest borrowers first, then the largest lenders.
    pub items: Vec<BucketMemory>,
    /// Null with sharing on, and if `summary` gives a reason.
    pub proposal: Option<QuotaProposal>,
}

/// Where the memory of the nodes was at the last sweep, in bytes. The other fields add up to `total`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MemoryBreakdown {
    pub total: u64,
    /// Buckets' items, as quotas count them.
    pub items: u64,
    /// What those lose to the sizes of chunks, and what slab classes leave of their last pages.
    pub rounding: u64,
    /// Unmanaged keys, garbage and the extra copies of a move, with their rounding.
    pub other: u64,
    /// For growth until the next sweep, or wanted by no bucket.
    pub free: u64,
}

/// One bucket's memory, and what it earns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BucketMemory {
    pub bucket: String,
    pub tenant: String,
    pub quota_mb: u64,
    /// What it held at the last sweep.
    pub bytes: u64,
    pub loan: Loan,
    /// Measured over the gets that its curve is from. Null without a curve, as are the next two.
    pub hit_ratio: Option<f64>,
    /// An estimate of what it would be with the quota alone.
    pub hit_ratio_at_quota: Option<f64>,
    /// An estimate of what its loan saves.
    pub misses_saved_per_second: Option<f64>,
}

/// Quotas with the same sum as today's that are predicted to miss less.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct QuotaProposal {
    /// The buckets whose quota would change.
    pub items: Vec<ProposedQuota>,
    /// An estimate from the curves.
    pub misses_saved_per_second: f64,
    /// The same as a share, from 0 to 1, of the misses of the buckets that have a curve.
    pub misses_saved_share: f64,
}

/// One bucket's part in a proposal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ProposedQuota {
    pub bucket: String,
    pub from_mb: u64,
    pub to_mb: u64,
    /// Measured, from 0 to 1.
    pub hit_ratio: f64,
    pub predicted_hit_ratio: f64,
}

/// Quotas to change in one step: all of them, or none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct QuotaChanges {
    pub items: Vec<QuotaChange>,
}

/// A bucket's new quota.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct QuotaChange {
    pub bucket: String,
    /// The change is refused unless this is still its quota.
    pub from_mb: u64,
    pub to_mb: u64,
}

impl QuotaProposal {
    /// What applies it.
    pub fn changes(&self) -> QuotaChanges {
        let change = |it: &ProposedQuota| QuotaChange {
            bucket: it.bucket.clone(),
            from_mb: it.from_mb,
            to_mb: it.to_mb,
        };
        QuotaChanges { items: self.items.iter().map(change).collect() }
    }
}
