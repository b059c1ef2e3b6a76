//! A node as it is stored, and what follows from that alone.

use chrono::{DateTime, Utc};
use memdeck_model::{
    address::NodeAddress,
    agent_link::ProcessOrder,
    memcached_settings::MemcachedSettings,
    names::{ClusterId, HostId, NodeId, ProcessId},
    nodes::{MaintenanceState, NodeFacts, NodeFeatures, NodeState},
    routing::have_one_start,
};
use serde::{Deserialize, Serialize};

use crate::placement::Placement;

/// What an agent is told of a node that it runs. It is stored, so only add to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManagedProcess {
    pub host: HostId,
    pub id: ProcessId,
    pub port: u16,
    pub settings: MemcachedSettings,
    pub run: u32,
    pub may_restart: bool,
}

impl ManagedProcess {
    pub fn order(self) -> ProcessOrder {
        let Self { id, port, settings, run, may_restart, .. } = self;
        ProcessOrder { id, port: Some(port), settings, run, may_restart }
    }
}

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
    /// From when it begins to give up its slots until it has them back.
    pub maintenance: bool,
    /// Set while gateways hold its requests. Until then it is not judged down.
    pub restarting_until: Option<DateTime<Utc>>,
    /// Both are set if an agent runs it.
    pub process: Option<ManagedProcess>,
    pub host_name: Option<String>,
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
        Self {
            id,
            cluster_id,
            cluster: String::new(),
            name: address.to_string(),
            address,
            zone: None,
            weight: 1,
            placement: None,
            down: false,
            failed_over: false,
            kept_out: false,
            outages: 0,
            last_outage_at: None,
            flushes: None,
            flushed_until: None,
            rejoins_at: None,
            joining: false,
            leaving: false,
            maintenance: false,
            restarting_until: None,
            process: None,
            host_name: None,
            color: 0,
            tls: false,
            tls_ca: None,
            sealed_login: None,
            memory_limit_mb: None,
            incarnation: None,
            facts: NodeFacts::default(),
            problem: None,
            created_at: DateTime::UNIX_EPOCH,
        }
    }

    /// Whether the slots are spread over it.
    pub fn is_member(&self) -> bool {
        self.placement.is_some() && !self.failed_over
    }

    /// Whether it has no slots and none are on their way: it could not serve them correctly, or is in
    /// maintenance.
    pub fn is_monitored_only(&self) -> bool {
        self.placement.is_none() && !self.joining && !self.leaving
    }

    /// Whether its keys have moved off, so that it can be stopped.
    pub fn is_in_maintenance(&self) -> bool {
        self.maintenance && self.is_monitored_only()
    }

    /// Whether a planned restart excuses its silence at `time`.
    pub fn is_restarting(&self, time: DateTime<Utc>) -> bool {
        self.restarting_until.is_some_and(|end| time < end)
    }

    pub fn maintenance_state(&self) -> Option<MaintenanceState> {
        self.maintenance.then_some(match () {
            () if self.joining => MaintenanceState::Leaving,
            () if self.leaving => MaintenanceState::Entering,
            () => MaintenanceState::On,
        })
    }

    pub fn has_memory_file(&self) -> bool {
        self.facts.features.is_some_and(|features| features.memory_file)
    }

    /// Whether the run `incarnation` has all that the known one had. memcached keeps its start time
    /// exactly if it takes over the memory file of a run that stopped gracefully.
    pub fn is_continued_by(&self, incarnation: Option<&str>) -> bool {
        let both = self.incarnation.as_deref().zip(incarnation);
        self.has_memory_file() && both.is_some_and(|(known, new)| have_one_start(known, new))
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
            || (may_join && self.is_monitored_only() && !self.maintenance)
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
            _ if self.maintenance => None,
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
