//! Nodes: reading them here; talking to them, changing them and judging them in the submodules.

mod edit;
mod failover;
pub(crate) mod fence;
mod flushes;
pub(crate) mod health;
pub(crate) mod limitations;
pub(crate) mod probe;
pub(crate) mod admin {
    pub(crate) use memdeck_node_io::admin::{AdminConnection as Admin, NodeError, within};
}
pub(crate) mod stats {
    pub(crate) use memdeck_node_io::stats::{NodeEvents as Events, StatsReading as Reading, text};
}
mod verdict {
    pub(crate) use memdeck_planner::verdict::{
        OutageEvidence as Evidence, OutageVerdict as Verdict,
    };
}

use memdeck_node_io::diagnosis;
pub(crate) use memdeck_planner::{requirements, requirements as features};

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use memdeck_model::{
    address::NodeAddress,
    names::{ClusterId, NodeId},
    nodes::{Node, NodeFacts, NodeSetting, NodeState},
    problem::Problem,
    routing::{NodeEndpoint, NodeTls},
};
use sqlx::{FromRow, PgConnection, types::Json};

pub(crate) use self::edit::{
    Newcomer, ask_placement, change_placement, check_new_names, delete, parse_placement,
};
use self::limitations::Standard;
pub(crate) use self::{failover::fail_over, flushes::note_flushes};
use crate::{
    Actor, Control, Result, clusters,
    events::Entry,
    operations::topology::Topology,
    routing::{self, Placement},
    store::OrProblem,
    vault::Vault,
};

/// A node as it is stored.
#[derive(FromRow)]
pub(crate) struct NodeRow {
    #[sqlx(try_from = "i64")]
    pub id: NodeId,
    #[sqlx(try_from = "i64")]
    pub cluster_id: ClusterId,
    pub cluster: String,
    #[sqlx(try_from = "String")]
    pub address: NodeAddress,
    pub name: String,
    pub zone: Option<String>,
    pub weight: i32,
    /// What the slot maps follow. None until it has joined, once it has left, and while it is only
    /// monitored.
    pub placement: Option<Json<Placement>>,
    pub down: bool,
    failed_over: bool,
    kept_out: bool,
    outages: i32,
    flushes: Option<i64>,
    flushed_until: Option<i64>,
    rejoins_at: Option<DateTime<Utc>>,
    /// Whether a running operation brings it in, or takes it out.
    joining: bool,
    pub leaving: bool,
    color: i32,
    tls: bool,
    tls_ca: Option<String>,
    sealed_login: Option<Vec<u8>>,
    memory_limit_mb: Option<i64>,
    pub incarnation: Option<String>,
    #[sqlx(json)]
    facts: NodeFacts,
    problem: Option<String>,
    created_at: DateTime<Utc>,
}

impl NodeRow {
    /// Whether the slots are spread over it.
    pub fn is_member(&self) -> bool {
        self.placement.is_some() && !self.failed_over
    }

    /// Whether it has no slots and none are on their way, as it could not serve them correctly.
    pub fn is_monitored_only(&self) -> bool {
        self.placement.is_none() && !self.joining && !self.leaving
    }

    /// Whether keys can be copied to it, as far as is known.
    fn takes_copies(&self) -> bool {
        self.facts.features.is_none_or(|has| has.meta_set && has.cas != Some(false))
    }

    /// Whether it is a member, and up.
    pub fn serves(&self) -> bool {
        self.is_member() && !self.down
    }

    /// Whether it could be given slots now, if the members were lost.
    fn can_stand_in(&self) -> bool {
        !self.down && !self.kept_out && (self.placement.is_some() || self.joining)
    }

    /// Whether it is failed over, and will come back by itself if it keeps answering.
    fn awaits_rejoin(&self) -> bool {
        self.failed_over && !self.kept_out && !self.joining && !self.leaving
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

    pub fn endpoint(&self, vault: &Vault) -> NodeEndpoint {
        let login = self.sealed_login.as_deref().and_then(|sealed| vault.unseal(sealed));
        let tls = self.tls.then(|| NodeTls { ca: self.tls_ca.clone() });
        NodeEndpoint { address: self.address.clone(), tls, login }
    }

    pub fn entry(&self, kind: &'static str, message: String) -> Entry {
        Entry::new(kind, self.id, message).cluster(&self.cluster)
    }
}

macro_rules! select_nodes {
    ($rest:literal) => {
        sqlx::query_as::<_, NodeRow>(concat!(
            "select n.id, cluster_id, c.name as cluster, address, n.name, zone, weight, placement, color, tls,
                    tls_ca, sealed_login, memory_limit_mb, incarnation, facts, problem, created_at,
                    down, failed_over, kept_out, outages, rejoins_at, flushes, flushed_until, o.*
             from nodes n join clusters c on c.id = cluster_id,
             lateral (select coalesce(bool_or(n.id = any(joining)), false) as joining,
                             coalesce(bool_or(n.id = any(leaving)), false) as leaving
                      from operations where cluster_id = c.id and state = 'running') o ",
            $rest
        ))
    };
}

pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<NodeRow>> {
    select_nodes!("order by n.id").fetch_all(db).await.or_problem()
}

pub(crate) async fn of_cluster(db: &mut PgConnection, cluster: ClusterId) -> Result<Vec<NodeRow>> {
    select_nodes!("where cluster_id = $1 order by n.id")
        .bind(cluster.0)
        .fetch_all(db)
        .await
        .or_problem()
}

pub(crate) async fn find(db: &mut PgConnection, id: NodeId) -> Result<NodeRow> {
    let row = select_nodes!("where n.id = $1").bind(id.0).fetch_optional(db).await.or_problem()?;
    row.ok_or_else(|| missing(id))
}

pub(crate) fn missing(id: NodeId) -> Problem {
    Problem::not_found(format!("There is no node {id}."))
}

impl Control {
    /// A cluster's nodes, oldest first.
    pub async fn nodes(&self, actor: &Actor, cluster: &str) -> Result<Vec<Node>> {
        let mut db = self.read(actor).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let shares = self.shares(cluster);
        let topology = Topology::read(&mut db, cluster).await?;
        let standard = Standard::of(&topology);
        Ok(topology
            .nodes
            .into_iter()
            .map(|row| self.describe_node(row, &shares, &standard))
            .collect())
    }

    pub async fn node(&self, actor: &Actor, id: NodeId) -> Result<Node> {
        let mut db = self.read(actor).await?;
        let row = find(&mut db, id).await?;
        let shares = self.shares(row.cluster_id);
        let standard = Standard::of(&Topology::read(&mut db, row.cluster_id).await?);
        Ok(self.describe_node(row, &shares, &standard))
    }

    /// The node's last answer to `stats settings`. None if it refuses the command.
    pub async fn node_settings(
        &self,
        actor: &Actor,
        id: NodeId,
    ) -> Result<Option<Vec<NodeSetting>>> {
        let found: Option<Option<Json<Vec<NodeSetting>>>> =
            sqlx::query_scalar("select settings from nodes where id = $1")
                .bind(id.0)
                .fetch_optional(&mut *self.read(actor).await?)
                .await
                .or_problem()?;
        Ok(found.ok_or_else(|| missing(id))?.map(|settings| settings.0))
    }

    fn shares(&self, cluster: ClusterId) -> BTreeMap<NodeId, f64> {
        let snapshot = self.0.hub.snapshot();
        snapshot
            .clusters
            .iter()
            .find(|route| route.id == cluster)
            .map(routing::shares)
            .unwrap_or_default()
    }

    /// What the node said last; of one that is down, only what lasts.
    pub(crate) fn live_facts(&self, row: &NodeRow) -> NodeFacts {
        self.0.collector.facts(row.id).filter(|_| !row.down).unwrap_or_else(|| row.facts.clone())
    }

    fn describe_node(
        &self,
        row: NodeRow,
        shares: &BTreeMap<NodeId, f64>,
        standard: &Standard,
    ) -> Node {
        Node {
            monitored_only: row.is_monitored_only(),
            limitations: standard.limitations(&row, self.0.collector.is_full(row.id)),
            state: row.state(),
            problem: row.problem(),
            facts: self.live_facts(&row),
            failed_over: row.failed_over,
            rejoins_at: row.rejoins_at,
            id: row.id,
            cluster: row.cluster,
            address: row.address.to_string(),
            name: row.name,
            zone: row.zone,
            weight: row.weight as u32,
            share: shares.get(&row.id).copied().unwrap_or(0.0),
            color: row.color as u32,
            tls: row.tls,
            login: row.sealed_login.is_some(),
            memory_limit_mb: row.memory_limit_mb.map(|limit| limit as u64),
            created_at: row.created_at,
        }
    }
}
