//! What buckets and nodes hold, as sweeps count it. Bytes are memcached's: key, value and header.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{MB, names::NodeId};

/// A bucket over its quota is cut to this part of it, so that it is not over again at once.
pub const TRIM_TO_PERCENT: u64 = 95;

/// A number of items, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Amount {
    pub items: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Amount {
    fn add_assign(&mut self, more: Self) {
        self.items = self.items.saturating_add(more.items);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

impl std::ops::SubAssign for Amount {
    fn sub_assign(&mut self, less: Self) {
        self.items = self.items.saturating_sub(less.items);
        self.bytes = self.bytes.saturating_sub(less.bytes);
    }
}

/// What one bucket or several held at the last sweep, copies included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Usage {
    pub items: u64,
    pub bytes: u64,
    /// Items removed to keep within the quota, since the bucket was created.
    pub evictions: u64,
    /// Items that full nodes evicted by their own LRU, since then too. The nodes count them, and
    /// sweeps estimate whose they were.
    #[serde(default)]
    pub node_evictions: u64,
}

impl Usage {
    /// About how much a quota of `quota_mb` would remove.
    pub fn excess(&self, quota_mb: u64) -> Amount {
        let quota = quota_mb.saturating_mul(MB);
        if self.bytes <= quota {
            return Amount::default();
        }
        let bytes = self.bytes - quota / 100 * TRIM_TO_PERCENT;
        Amount { items: (self.items as f64 * bytes as f64 / self.bytes as f64) as u64, bytes }
    }
}

/// Whose the items on a node, or in a cluster, are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Split))]
pub struct UsageSplit {
    pub buckets: Amount,
    /// Left by flushes and moves, and not yet reclaimed; and the extra copies of a move in progress.
    pub garbage: Amount,
    /// Written by clients that go straight to the node. Memdeck never touches these.
    pub outside: Amount,
}

/// What the last sweep found on a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeUsage {
    pub node: NodeId,
    /// Null until it has been swept, and if it cannot be.
    pub split: Option<UsageSplit>,
    pub swept_at: Option<DateTime<Utc>>,
    /// Why quotas cannot be enforced on it.
    pub problem: Option<String>,
}

/// What the last sweep found in a cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ClusterUsage {
    /// The sum over the nodes that have one. Null if none has.
    pub split: Option<UsageSplit>,
    pub nodes: Vec<NodeUsage>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_quota_below_the_usage_removes_anything() {
        let usage = Usage { items: 2000, bytes: 200 * MB, ..Usage::default() };
        assert_eq!(usage.excess(200), Amount::default());
        assert_eq!(usage.excess(100), Amount { items: 1050, bytes: 105 * MB });
    }
}
