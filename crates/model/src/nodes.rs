//! Nodes: the stock memcached servers of a cluster.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    events::Severity,
    hosts::NodeHost,
    names::{NodeId, OperationId, Secret},
    patch::present,
};

/// The largest weight. A node's share of the keys is its weight over the cluster's total.
pub const MAX_WEIGHT: u32 = 1000;
/// The memory limits that memcached's `cache_memlimit` accepts.
pub const MEMORY_LIMITS_MB: std::ops::RangeInclusive<u64> = 8..=1_000_000_000;

crate::word_enum! {
    /// Where a node stands in its cluster.
    NodeState {
        Joining = "joining",
        Active = "active",
        Draining = "draining",
        Down = "down",
    }
}

crate::word_enum! {
    /// How far a node's maintenance has come.
    MaintenanceState {
        /// Its keys are moving off.
        Entering = "entering",
        /// It has no slots, and can be stopped.
        On = "on",
        /// Its share is moving back.
        Leaving = "leaving",
    }
}

/// One memcached server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Node {
    pub id: NodeId,
    pub cluster: String,
    pub address: String,
    pub name: String,
    pub zone: Option<String>,
    pub weight: u32,
    pub state: NodeState,
    /// Its share of the cluster's slots, from 0 to 1.
    pub share: f64,
    /// A small number, unique in the cluster and fixed for life, that picks its colour on charts.
    pub color: u32,
    pub tls: bool,
    /// Whether Memdeck logs in to it.
    pub login: bool,
    /// The limit that an operator set, which Memdeck sets again after the node restarts.
    pub memory_limit_mb: Option<u64>,
    /// What it last said of itself.
    pub facts: NodeFacts,
    /// Why it is down.
    pub problem: Option<String>,
    /// Whether its slots have gone to the other nodes, until it rejoins.
    pub failed_over: bool,
    /// When it will rejoin, if it answers again and is being held out.
    pub rejoins_at: Option<DateTime<Utc>>,
    /// Whether it gets no slots, because it could not serve them correctly.
    #[serde(default)]
    pub monitored_only: bool,
    /// What it cannot do, though it is alive.
    #[serde(default)]
    pub limitations: Vec<Limitation>,
    #[serde(default)]
    pub maintenance: Option<MaintenanceState>,
    /// Whether gateways hold its requests for a restart.
    #[serde(default)]
    pub restarting: bool,
    /// Null unless an agent runs it, or has found it.
    #[serde(default)]
    pub host: Option<NodeHost>,
    /// How its settings and version differ from those that most nodes of its cluster have.
    #[serde(default)]
    pub differences: Vec<String>,
    pub created_at: DateTime<Utc>,
}

/// What a node says of itself. Null is a figure that it does not give.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct NodeFacts {
    pub version: Option<String>,
    pub uptime_seconds: Option<u64>,
    pub threads: Option<u64>,
    /// Its memory, and what items take of that.
    pub limit_bytes: Option<u64>,
    pub bytes: Option<u64>,
    /// The same of its flash. Null without extstore.
    pub flash_limit_bytes: Option<u64>,
    pub flash_bytes: Option<u64>,
    pub items: Option<u64>,
    pub connections: Option<u64>,
    pub max_connections: Option<u64>,
    pub features: Option<NodeFeatures>,
}

impl NodeFacts {
    /// Its memory and its flash together.
    pub fn capacity_bytes(&self) -> Option<u64> {
        Some(self.limit_bytes?.saturating_add(self.flash_limit_bytes.unwrap_or(0)))
    }

    /// What items take of both.
    pub fn stored_bytes(&self) -> Option<u64> {
        Some(self.bytes?.saturating_add(self.flash_bytes.unwrap_or(0)))
    }
}

/// What a node can do, as found when the control server last connected. Null is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct NodeFeatures {
    /// Whether it understands `ms KEY LENGTH`, as memcached does from 1.6.10.
    pub meta_set: bool,
    /// Whether `md` compares a CAS value, as it does from 1.6.13.
    pub meta_delete_cas: bool,
    /// False with `-C`.
    pub cas: Option<bool>,
    /// False with `-X`, and without the crawler.
    pub key_dumps: Option<bool>,
    /// False with `-o no_modern` or `-o no_lru_crawler`.
    pub lru_crawler: Option<bool>,
    /// In bytes, as set with `-I`.
    pub item_size_max: Option<u64>,
    /// True with `-e`, which keeps its items through a graceful restart.
    pub memory_file: bool,
}

crate::word_enum! {
    /// What holds a node back.
    LimitationKind {
        ConnectionLimit = "connection-limit",
        OldVersion = "old-version",
        NoCas = "no-cas",
        NoKeyDumps = "no-key-dumps",
        ItemSizeLimit = "item-size-limit",
    }
}

/// Something that a node cannot do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Limitation {
    pub kind: LimitationKind,
    /// `warning` if clients or buckets suffer from it, else `info`.
    pub severity: Severity,
    /// The cause, its effect and the remedy.
    pub message: String,
}

/// One line of a node's `stats settings`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeSetting {
    pub name: String,
    pub value: String,
}

/// A node to probe or to add.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewNode {
    /// `host`, `host:port`, `[::1]:11211`, `memcached://host` or a Unix socket's path.
    pub address: String,
    /// By default the address.
    pub name: Option<String>,
    pub zone: Option<String>,
    /// By default 1.
    pub weight: Option<i64>,
    /// Connect with TLS.
    pub tls: Option<bool>,
    /// PEM certificates to trust for this node, in place of the system's: authorities, or its own.
    pub tls_ca: Option<String>,
    /// For a node started with `--auth-file`.
    pub username: Option<String>,
    pub password: Option<Secret>,
}

/// What a probe found at an address that can be added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Probe {
    /// The address in its canonical spelling.
    pub address: String,
    pub facts: NodeFacts,
}

/// Changes to a node. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NodeChange {
    pub name: Option<String>,
    /// Null clears it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub zone: Option<Option<String>>,
    pub weight: Option<i64>,
    /// Set on the node at once, and again whenever it restarts. Null stops setting it. A
    /// managed node is drained and restarted with it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub memory_limit_mb: Option<Option<i64>>,
}

/// How to remove a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct Removal {
    /// Skip the copying: keys that only this node holds are lost.
    pub now: bool,
    /// Needed to remove the last node of a cluster that has buckets.
    pub confirm: bool,
}

/// A node that was added or is being removed, and the operation that moves its slots.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeOperation {
    pub id: NodeId,
    pub operation_id: OperationId,
}

/// A node after a change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ChangedNode {
    #[serde(flatten)]
    pub node: Node,
    /// The operation that moves slots or restarts it, if the change called for one.
    pub operation_id: Option<OperationId>,
}
