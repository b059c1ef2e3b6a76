//! Clusters: named sets of nodes.

use serde::{Deserialize, Serialize};

use crate::{events::Severity, names::ClusterId, patch::present};

/// The times within which a silent node can be set to count as down.
pub const DOWN_AFTER_SECONDS: std::ops::RangeInclusive<u32> = 3..=3600;

/// A named set of nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Cluster {
    pub id: ClusterId,
    pub name: String,
    pub nodes: u32,
    pub nodes_down: u32,
    pub buckets: u32,
    /// The sum of its nodes' memory limits.
    pub memory_mb: u64,
    /// The sum of their flash (extstore).
    #[serde(default)]
    pub flash_mb: u64,
    /// The most that quotas may add up to: both sums, without the nodes that are failed over or leaving.
    pub usable_mb: u64,
    /// What unmanaged keys take of that. Null if a node does not tell.
    #[serde(default)]
    pub outside_mb: Option<u64>,
    /// About what quotas can add up to before a node evicts, given those keys and memcached's
    /// rounding of sizes. Null if a node does not tell.
    #[serde(default)]
    pub fitting_mb: Option<u64>,
    /// Whether its buckets' quotas may add up to more than that.
    pub overcommit: bool,
    /// Whether spare memory is lent to the buckets that gain most from it.
    #[serde(default)]
    pub share_memory: bool,
    /// The sum of its buckets' quotas.
    pub allocated_mb: u64,
    /// Where gateways answer ElastiCache auto discovery with this cluster's nodes.
    pub discovery_port: Option<u16>,
    /// Whether the slots of a node that is down go to the others without an operator.
    pub auto_failover: bool,
    /// A node that dies or hangs is down within this time.
    pub down_after_seconds: u32,
    /// The DNS name and port whose addresses are kept as its nodes.
    #[serde(default)]
    pub follows: Option<String>,
    /// The addresses of the nodes that come and go with that name.
    #[serde(default)]
    pub followed_addresses: Vec<String>,
    /// Why its nodes do not match that name just now.
    #[serde(default)]
    pub follow_problem: Option<String>,
}

/// What a cluster can survive now.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Resilience {
    /// Whether every node that has slots answers and has not restarted, and every slot is on as many
    /// of them as its buckets keep copies. If not, the sentences of severity `error` say why.
    #[serde(default)]
    pub healthy: bool,
    /// Whether every node is active, no operation runs, and every copy is in place.
    pub settled: bool,
    /// The nodes that are down, or did not answer just now and are not yet judged down.
    #[serde(default)]
    pub nodes_unreachable: u32,
    /// How many nodes can be lost at once with no bucket losing a key. Null without buckets.
    pub survives_nodes: Option<u32>,
    /// Whether the nodes have zones, and any one zone can be lost with no bucket losing a key.
    pub survives_zone: bool,
    /// The same and more in words, the gravest first.
    pub sentences: Vec<ClusterNotice>,
}

/// Something that an operator should know of a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Sentence))]
pub struct ClusterNotice {
    pub severity: Severity,
    pub text: String,
}

/// A cluster to create.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewCluster {
    pub name: String,
}

/// Changes to a cluster. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct ClusterChange {
    /// Null closes the port.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub discovery_port: Option<Option<i64>>,
    pub auto_failover: Option<bool>,
    /// Only an admin may change it.
    pub overcommit: Option<bool>,
    /// Turning it off takes all loans back, which evicts what buckets hold beyond their quotas.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share_memory: Option<bool>,
    /// From 3 to 3600.
    pub down_after_seconds: Option<i64>,
    /// A DNS name, with the nodes' port if it is not 11211. Null stops following; the nodes stay.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub follows: Option<Option<String>>,
}

impl Cluster {
    /// What quotas can still grow by, beside the unmanaged keys and without overcommitting.
    pub fn spare_mb(&self) -> u64 {
        self.usable_mb
            .saturating_sub(self.allocated_mb)
            .saturating_sub(self.outside_mb.unwrap_or(0))
    }
}
