//! Nodes, as they are stored.

use chrono::{DateTime, Utc};
use memdeck_model::{
    address::NodeAddress,
    names::{ClusterId, NodeId},
    nodes::{NodeFacts, NodeSetting, NodeState},
    problem::Problem,
    routing::{NodeEndpoint, NodeTls},
};
use memdeck_planner::placement::Placement;
use sqlx::{FromRow, types::Json};

use crate::{PgConnection, Result, events::NewEvent, sql, vault::Vault};

/// A node as it is stored.
#[derive(FromRow)]
pub struct NodeRow {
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
    pub failed_over: bool,
    pub kept_out: bool,
    pub outages: i32,
    pub flushes: Option<i64>,
    pub flushed_until: Option<i64>,
    pub rejoins_at: Option<DateTime<Utc>>,
    /// Whether a running operation brings it in, or takes it out.
    pub joining: bool,
    pub leaving: bool,
    pub color: i32,
    pub tls: bool,
    pub tls_ca: Option<String>,
    pub sealed_login: Option<Vec<u8>>,
    pub memory_limit_mb: Option<i64>,
    pub incarnation: Option<String>,
    #[sqlx(json)]
    pub facts: NodeFacts,
    pub problem: Option<String>,
    pub created_at: DateTime<Utc>,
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

    /// Whether it is failed over, and will come back by itself if it keeps answering.
    pub fn awaits_rejoin(&self) -> bool {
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

    pub fn entry(&self, kind: &'static str, message: String) -> NewEvent {
        NewEvent::new(kind, self.id, message).cluster(&self.cluster)
    }
}

macro_rules! select_nodes {
    ($rest:literal $(, $argument:expr)* $(,)?) => {
        sql!(concat!(
            "select n.id, cluster_id, c.name as cluster, address, n.name, zone, weight, placement, color, tls,
                    tls_ca, sealed_login, memory_limit_mb, incarnation, facts, problem, created_at,
                    down, failed_over, kept_out, outages, rejoins_at, flushes, flushed_until, o.*
             from nodes n join clusters c on c.id = cluster_id,
             lateral (select coalesce(bool_or(n.id = any(joining)), false) as joining,
                             coalesce(bool_or(n.id = any(leaving)), false) as leaving
                      from operations where cluster_id = c.id and state = 'running') o ",
            $rest
        ) $(, $argument)*)
    };
}

pub async fn all(db: &mut PgConnection) -> Result<Vec<NodeRow>> {
    select_nodes!("order by n.id").all(db).await
}

pub async fn of_cluster(db: &mut PgConnection, cluster: ClusterId) -> Result<Vec<NodeRow>> {
    select_nodes!("where cluster_id = $1 order by n.id", cluster.0).all(db).await
}

pub async fn find(db: &mut PgConnection, id: NodeId) -> Result<NodeRow> {
    let row = select_nodes!("where n.id = $1", id.0).optional(db).await?;
    row.ok_or_else(|| missing(id))
}

pub fn missing(id: NodeId) -> Problem {
    Problem::not_found(format!("There is no node {id}."))
}

pub async fn settings(db: &mut PgConnection, id: NodeId) -> Result<Option<Vec<NodeSetting>>> {
    let query = sql!("select settings from nodes where id = $1", id.0);
    let found: Option<Option<Json<Vec<NodeSetting>>>> = query.optional_value(db).await?;
    Ok(found.ok_or_else(|| missing(id))?.map(|settings| settings.0))
}

pub async fn rename(db: &mut PgConnection, id: NodeId, name: &str) -> Result<()> {
    sql!("update nodes set name = $2 where id = $1", id.0, name).execute(db).await
}

pub async fn store_memory_limit(
    db: &mut PgConnection,
    id: NodeId,
    limit_mb: Option<i64>,
    facts: &NodeFacts,
) -> Result<()> {
    sql!(
        "update nodes set memory_limit_mb = $2, facts = $3 where id = $1",
        id.0,
        limit_mb,
        Json(facts)
    )
    .execute(db)
    .await
}
