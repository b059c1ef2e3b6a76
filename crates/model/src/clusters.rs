//! Clusters: named sets of nodes.

use serde::{Deserialize, Serialize};

use crate::names::ClusterId;

/// A named set of nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Cluster {
    pub id: ClusterId,
    pub name: String,
    pub nodes: u32,
    pub nodes_down: u32,
    pub buckets: u32,
    /// The sum of its nodes' memory limits: the room for buckets.
    pub memory_mb: u64,
    /// The sum of its buckets' quotas.
    pub allocated_mb: u64,
    /// Where gateways answer ElastiCache auto discovery with this cluster's nodes.
    pub discovery_port: Option<u16>,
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
    #[serde(
        default,
        deserialize_with = "crate::patch::present",
        skip_serializing_if = "Option::is_none"
    )]
    pub discovery_port: Option<Option<i64>>,
}
