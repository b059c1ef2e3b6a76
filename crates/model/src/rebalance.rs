//! Changes to a cluster's set of nodes, and what they would do.

use serde::{Deserialize, Serialize};

use crate::{
    forecast::Forecast,
    hosts::NodeStart,
    names::{NodeId, OperationId},
    nodes::NewNode,
    patch::present,
};

/// The most nodes in a cluster.
pub const MAX_NODES: usize = 500;

/// Nodes to add, remove and change, all in one operation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Rebalance {
    pub add: Vec<NewNode>,
    /// Nodes for hosts' agents to start.
    // Left out when it is empty, as an older control server refuses the field.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub start: Vec<NodeStart>,
    pub remove: Vec<NodeId>,
    pub change: Vec<PlacementChange>,
    /// Skip the copying: moved keys that have no other copy are lost.
    pub now: bool,
    /// Needed to remove the last node of a cluster that has buckets.
    pub confirm: bool,
    /// The throttle. By default there is none.
    pub keys_per_second: Option<i64>,
}

/// A node's new weight or zone. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct PlacementChange {
    pub id: NodeId,
    pub weight: Option<i64>,
    /// Null clears it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub zone: Option<Option<String>>,
}

/// A rebalance that has been accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Rebalancing {
    pub operation_id: OperationId,
    /// The ids of the new nodes, in the order given: those of `add`, then those of `start`.
    pub added: Vec<NodeId>,
}

/// What a [`Rebalance`] would do, after the operations that are ahead of it.
///
/// Keys and bytes are what the nodes hold as it is asked, so they are estimates and no bounds. They
/// are null if a node does not tell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Preview))]
pub struct RebalancePreview {
    pub nodes: Vec<NodePreview>,
    /// The part of the data that gets a new replica, from 0 to 1.
    pub moved_share: f64,
    pub moved_keys: Option<u64>,
    pub moved_bytes: Option<u64>,
    /// Whether every node has room for what it would be sent. Null if that is in doubt.
    pub fits: Option<bool>,
    /// What it would lose. Null only from an older control server.
    #[serde(default)]
    pub forecast: Option<Forecast>,
    /// The memory and flash of the nodes that remain, and the buckets' quotas that they have to cover.
    pub memory_mb: u64,
    #[serde(default)]
    pub flash_mb: u64,
    pub allocated_mb: u64,
    /// Whether it leaves buckets with no node, and so needs `confirm`.
    pub needs_confirmation: bool,
    /// How many operations it would wait for.
    pub operations_ahead: u32,
    /// Which new nodes would get no slots, and which nodes would gain slots that they cannot serve
    /// in full, each with the reason; and whether too few nodes are left for buckets' copies.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// One node, before and after.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodePreview {
    /// Null for a node that is still to be added.
    pub id: Option<NodeId>,
    pub name: String,
    pub zone: Option<String>,
    /// Its share of the slots, from 0 to 1.
    pub share_before: f64,
    pub share_after: f64,
    /// These three count memory and flash together.
    pub bytes_before: Option<u64>,
    pub bytes_after: Option<u64>,
    pub limit_bytes: Option<u64>,
}
