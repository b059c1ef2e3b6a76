//! Nodes: reading them here; talking to them, changing them and judging them in the submodules.

pub(crate) mod admin;
mod edit;
mod health;
mod probe;
pub(crate) mod stats;

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use memdeck_model::{
    address::NodeAddress,
    names::{ClusterId, NodeId},
    nodes::{Node, NodeFacts, NodeSetting, NodeState},
    problem::Problem,
    routing::{NodeEndpoint, NodeTls},
};
use sqlx::{FromRow, PgConnection, types::Json};

use crate::{
    Actor, Control, Result, clusters, events::Entry, routing, store::OrProblem, vault::Vault,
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
    #[sqlx(try_from = "String")]
    pub state: NodeState,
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
            "select n.id, cluster_id, c.name as cluster, address, n.name, zone, weight, state, color, tls,
                    tls_ca, sealed_login, memory_limit_mb, incarnation, facts, problem, created_at
             from nodes n join clusters c on c.id = cluster_id ",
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

fn missing(id: NodeId) -> Problem {
    Problem::not_found(format!("There is no node {id}."))
}

impl Control {
    /// A cluster's nodes, oldest first.
    pub async fn nodes(&self, actor: &Actor, cluster: &str) -> Result<Vec<Node>> {
        let mut db = self.read(actor).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let shares = self.shares(cluster);
        let rows = of_cluster(&mut db, cluster).await?;
        Ok(rows.into_iter().map(|row| self.describe_node(row, &shares)).collect())
    }

    pub async fn node(&self, actor: &Actor, id: NodeId) -> Result<Node> {
        let row = find(&mut *self.read(actor).await?, id).await?;
        let shares = self.shares(row.cluster_id);
        Ok(self.describe_node(row, &shares))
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

    fn shares(&self, cluster: ClusterId) -> HashMap<NodeId, f64> {
        let snapshot = self.0.hub.snapshot();
        snapshot
            .clusters
            .iter()
            .find(|route| route.id == cluster)
            .map(routing::shares)
            .unwrap_or_default()
    }

    fn describe_node(&self, row: NodeRow, shares: &HashMap<NodeId, f64>) -> Node {
        let seen = self.0.collector.sighting(row.id).filter(|_| row.state != NodeState::Down);
        let live = seen.and_then(|seen| seen.answer).map(|answer| answer.reading.facts);
        Node {
            id: row.id,
            cluster: row.cluster,
            address: row.address.to_string(),
            name: row.name,
            zone: row.zone,
            weight: row.weight as u32,
            state: row.state,
            share: shares.get(&row.id).copied().unwrap_or(0.0),
            color: row.color as u32,
            tls: row.tls,
            login: row.sealed_login.is_some(),
            memory_limit_mb: row.memory_limit_mb.map(|limit| limit as u64),
            facts: live.unwrap_or(row.facts),
            problem: row.problem,
            created_at: row.created_at,
        }
    }
}
