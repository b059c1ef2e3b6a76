//! Hosts: the machines whose agents run memcached, and report on it.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    agent_link::{FoundProcess, HostFacts, HostLoad, ProcessStatus},
    memcached_settings::{MemcachedSettings, SettingsChange},
    names::{HostId, NodeId, Secret},
};

pub const MAX_HOSTS: usize = 1000;

crate::word_enum! {
    /// Whether a host's agent is in contact.
    HostState {
        Online = "online",
        Offline = "offline",
        /// Its credential no longer works. Its nodes run on.
        Revoked = "revoked",
    }
}

/// A machine whose agent has joined.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Host {
    pub id: HostId,
    pub name: String,
    pub state: HostState,
    /// Whether a control server is its agent.
    pub embedded: bool,
    /// As it last reported them.
    #[serde(flatten)]
    pub facts: HostFacts,
    /// Null unless it is online.
    pub load: Option<HostLoad>,
    /// The memory limits of all its memcached processes together.
    pub promised_bytes: u64,
    /// The largest node that it has room for. Null if that is unknown.
    pub spare_mb: Option<u64>,
    /// The nodes that run on it, managed or not.
    pub nodes: Vec<HostedNode>,
    /// The memcached processes on it that are no nodes, and can be added.
    pub found: Vec<FoundProcess>,
    pub last_contact_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
}

/// A node, as its host lists it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct HostedNode {
    pub id: NodeId,
    pub name: String,
    pub cluster: String,
    pub address: String,
    pub managed: bool,
    pub memory_limit_bytes: Option<u64>,
    pub resident_bytes: Option<u64>,
}

/// The host that a node runs on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeHost {
    pub id: HostId,
    pub name: String,
    /// Null unless the host's agent runs the node.
    pub settings: Option<MemcachedSettings>,
    /// Null also while that agent is out of contact.
    pub process: Option<ProcessStatus>,
}

/// Lets one agent join, once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct HostToken {
    pub token: Secret,
    pub expires_at: DateTime<Utc>,
}

/// A memcached for a host's agent to start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NodeStart {
    pub host: HostId,
    pub memory_mb: i64,
    /// By default the agent chooses a free one.
    pub port: Option<i64>,
    /// By default its address.
    pub name: Option<String>,
    pub zone: Option<String>,
    /// By default 1.
    pub weight: Option<i64>,
    /// By default those that most managed nodes of its cluster have, or else memcached's.
    pub settings: Option<SettingsChange>,
}

/// A [`NodeStart`] on a host that is named apart from it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewManagedNode {
    pub memory_mb: i64,
    /// By default `default`.
    pub cluster: Option<String>,
    /// By default the agent chooses a free one.
    pub port: Option<i64>,
    /// By default its address.
    pub name: Option<String>,
    pub zone: Option<String>,
    /// By default 1.
    pub weight: Option<i64>,
    /// By default those that most managed nodes of its cluster have, or else memcached's.
    pub settings: Option<SettingsChange>,
}
