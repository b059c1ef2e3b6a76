//! Restarts of managed nodes: what is asked for, the plan, and how far it has come.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    memcached_settings::{MemcachedSettings, SettingsChange},
    names::NodeId,
};

pub const CHECK_SECONDS: RangeInclusive<u32> = 1..=3600;
pub const DEFAULT_CHECK_SECONDS: u32 = 3;
pub const HIT_RATIO_POINTS: RangeInclusive<u32> = 1..=100;
pub const DEFAULT_HIT_RATIO_POINTS: u32 = 5;
/// How the problem begins of a restart that has paused itself.
pub const STOPPED_BY_ITSELF: &str = "It has stopped by itself.";

crate::word_enum! {
    /// What a rolling restart takes at a time.
    RestartUnit {
        Node = "node",
        Zone = "zone",
    }
}

/// A restart of a cluster's managed nodes, or of one of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct RestartRequest {
    /// With or without them, each node gets the memcached that is on its host now.
    pub settings: Option<SettingsChange>,
    /// By default `node`.
    pub by: Option<RestartUnit>,
    /// For how long the hit ratio is measured after each step. By default 3.
    pub check_seconds: Option<i64>,
    /// By how many points the hit ratio may fall before it stops. By default 5.
    pub max_hit_ratio_fall: Option<i64>,
    /// Needed if a step loses keys.
    pub confirm: bool,
}

crate::word_enum! {
    /// How a step treats its nodes' keys.
    RestartMethod {
        /// They stay in memcached's memory file. Requests are held, or served from copies.
        Warm = "warm",
        /// They move to the other nodes first, and back afterwards.
        Drain = "drain",
        /// The nodes start empty.
        Cold = "cold",
    }
}

/// What a restart would do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RestartPlan {
    pub steps: Vec<RestartStep>,
    /// What it leaves out or puts at risk, each with the remedy.
    pub warnings: Vec<String>,
    /// Whether a step loses keys, and so it needs `confirm`.
    pub needs_confirmation: bool,
}

/// Nodes that restart together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RestartStep {
    /// The node's name, or "the zone a".
    pub title: String,
    pub nodes: Vec<NodeRestart>,
    pub method: RestartMethod,
    /// Why it is not warm.
    pub reason: Option<String>,
    /// What came of it, and what was measured afterwards. Null until then.
    pub outcome: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeRestart {
    pub id: NodeId,
    pub name: String,
    pub before: MemcachedSettings,
    pub after: MemcachedSettings,
    /// Such as "threads from 4 to 8" and "memcached from 1.6.18 to 1.6.38".
    pub changes: Vec<String>,
}

crate::word_enum! {
    /// Where a step stands.
    RestartStage {
        /// For a healthy cluster, and for the agents.
        Waiting = "waiting",
        Draining = "draining",
        /// Gateways are starting to hold the nodes' requests.
        Holding = "holding",
        Restarting = "restarting",
        /// The nodes get their share back, if they had given it up.
        Returning = "returning",
        /// Health and hit ratio are measured.
        Checking = "checking",
    }
}

/// How far a restart has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RestartProgress {
    pub steps: Vec<RestartStep>,
    /// How many are done, and so the index of the one at work.
    pub steps_done: usize,
    /// That one's.
    pub stage: RestartStage,
}
