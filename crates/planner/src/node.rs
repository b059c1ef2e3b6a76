//! A node as it is stored, and what follows from that alone.

use chrono::{DateTime, Utc};
use memdeck_model::{
    address::NodeAddress,
    names::{ClusterId, NodeId},
    nodes::{NodeFacts, NodeFeatures, NodeState},
};
use serde::Deserialize;

use crate::placement::Placement;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct NodeRecord {
    pub id: NodeId,
    pub cluster_id: ClusterId,
    pub cluster: String,
    pub address: NodeAddress,
    pub name: String,
    pub zone: Option<String>,
    pub weight: i32,
    /// What the slot maps follow. None until it has joined, once it has left, and while it is only
    /// monitored.
    pub placement: Option<Placement>,
    pub down: bool,
    pub failed_over: bool,
    pub kept_out: bool,
    /// In a row, none of them long after the one before.
    pub outages: i32,
    pub last_outage_at: Option<DateTime<Utc>>,
    pub flushes: Option<i64>,
    pub flushed_until: Option<i64>,
    pub rejoins_at: Option<DateTime<Utc>>,
    /// Whether a running operation brings it in, or takes it out.
    pub joining: bool,
    pub leaving: bool,
    pub color: i32,
    pub tls: bool,
    pub tls_ca: Option<String>,
    #[serde(skip)]
    pub sealed_login: Option<Vec<u8>>,
    pub memory_limit_mb: Option<i64>,
    pub incarnation: Option<String>,
    pub facts: NodeFacts,
    pub problem: Option<String>,
    pub created_at: DateTime<Utc>,
}

impl NodeRecord {
    /// One that has just been added, with the weight 1, and has no slots.
    pub fn new(id: NodeId, cluster_id: ClusterId, address: NodeAddress) -> Self {
        let (cluster, zone, placement, down, failed_over, kept_out, outages, last_outage_at) =
            Default::default();
        let (flushes, flushed_until, rejoins_at, joining, leaving, color, tls, tls_ca) =
            Default::default();
        let (sealed_login, memory_limit_mb, incarnation, facts, problem, created_at) =
            Default::default();
        Self {
            id,
            cluster_id,
            cluster,
            name: address.to_string(),
            address,
            zone,
            weight: 1,
            placement,
            down,
            failed_over,
            kept_out,
            outages,
            last_outage_at,
            flushes,
            flushed_until,
            rejoins_at,
            joining,
            leaving,
            color,
            tls,
            tls_ca,
            sealed_login,
            memory_limit_mb,
            incarnation,
            facts,
            problem,
            created_at,
        }
    }

    /// Whether the slots are spread over it.
    pub fn is_member(&self) -> bool {
        self.placement.is_some() && !self.failed_over
    }

    /// Whether it has no slots and none are on their way, as it could not serve them correctly.
    pub fn is_monitored_only(&self) -> bool {
        self.placement.is_none() && !self.joining && !self.leaving
    }

    /// Whether keys can be copied to it, as far as is known.
    pub fn takes_copies(&self) -> bool {
        self.facts.features.is_none_or(|has| has.meta_set && has.cas != Some(false))
    }

    /// Whether it is a member, and up.
    pub fn serves(&self) -> bool {
        self.is_member() && !self.down
    }

    /// Whether it could be given slots now, if the members were lost.
    pub fn can_stand_in(&self) -> bool {
        !self.down && !self.kept_out && (self.placement.is_some() || self.joining)
    }

    /// Whether it will get slots by itself if it keeps answering. `may_join` is whether one that is
    /// only monitored meets its cluster's requirements.
    pub fn awaits_slots(&self, may_join: bool) -> bool {
        (self.failed_over && !self.kept_out && !self.joining && !self.leaving)
            || (may_join && self.is_monitored_only())
    }

    pub fn asked_placement(&self) -> Placement {
        Placement { weight: self.weight as u32, zone: self.zone.clone() }
    }

    pub fn state(&self) -> NodeState {
        match self {
            Self { down: true, .. } => NodeState::Down,
            Self { leaving: true, .. } => NodeState::Draining,
            Self { joining: true, .. } => NodeState::Joining,
            Self { failed_over: true, .. } => NodeState::Down,
            _ => NodeState::Active,
        }
    }

    pub fn problem(&self) -> Option<String> {
        let held = match self.state() {
            NodeState::Down if self.kept_out => {
                Some("It was failed over by hand, and stays out until you have it rejoin.")
            }
            NodeState::Down => Some("It answers again, and rejoins if it keeps doing so."),
            _ => None,
        };
        self.problem.clone().or(held.map(str::to_owned))
    }
}

/// The features of those of `nodes` that have slots, or are to get them.
pub fn features_in_use<'a>(nodes: impl IntoIterator<Item = &'a NodeRecord>) -> Vec<NodeFeatures> {
    let in_use = nodes.into_iter().filter(|node| !node.is_monitored_only());
    in_use.filter_map(|node| node.facts.features).collect()
}
