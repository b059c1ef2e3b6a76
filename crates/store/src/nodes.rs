//! Nodes, as they are stored.

use std::sync::Arc;

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::{NodeFacts, NodeSetting},
    problem::Problem,
};
use memdeck_planner::node::NodeRecord;
use sqlx::types::Json;

use crate::{Db, Result, events::NewEvent, sql};

/// Those that `$rest` chooses.
macro_rules! select_nodes {
    ($db:expr, $rest:literal $(, $argument:expr)*) => {{
        let query = sql!(concat!(
            "select to_json(record), sealed_login from nodes n join clusters c on c.id = cluster_id,
             lateral (select coalesce(bool_or(n.id = any(joining)), false) as joining,
                             coalesce(bool_or(n.id = any(leaving)), false) as leaving
                      from operations where cluster_id = c.id and state = 'running') o,
             lateral (select n.id, cluster_id, c.name as cluster, address, n.name, zone, weight, placement,
                             color, tls, tls_ca, memory_limit_mb, incarnation, facts, problem, created_at,
                             down, failed_over, kept_out, outages, last_outage_at, rejoins_at, flushes,
                             flushed_until, joining, leaving, maintenance, restarting_until, process,
                             (select name from hosts where id = host_id) as host_name) record ",
            $rest
        ) $(, $argument)*);
        let record = |(Json(node), sealed_login)| NodeRecord { sealed_login, ..node };
        query.all($db).await?.into_iter().map(record)
    }};
}

pub async fn all(db: &mut Db) -> Result<Vec<NodeRecord>> {
    Ok(select_nodes!(db, "order by n.id").collect())
}

/// [`all`] for a worker that asks each second. It reads them only if one of their rows has changed.
#[derive(Default)]
pub struct NodeCache {
    /// The transactions that wrote those rows.
    writers: String,
    nodes: Arc<[NodeRecord]>,
}

impl NodeCache {
    pub async fn all(&mut self, db: &mut Db) -> Result<Arc<[NodeRecord]>> {
        const SQL: &str = "
            select array(select xmin from nodes union all select xmin from clusters
                         union all select xmin from operations where state = 'running')::text
                   || (select coalesce(max(id), 0) from operations)";
        // First, so that a change in between leads to another reading.
        let writers: String = sql!(SQL).value(db).await?;
        if writers != self.writers {
            *self = Self { writers, nodes: all(db).await?.into() };
        }
        Ok(Arc::clone(&self.nodes))
    }
}

pub async fn of_cluster(db: &mut Db, cluster: ClusterId) -> Result<Vec<NodeRecord>> {
    Ok(select_nodes!(db, "where n.cluster_id = $1 order by n.id", cluster.0).collect())
}

pub async fn find(db: &mut Db, id: NodeId) -> Result<NodeRecord> {
    select_nodes!(db, "where n.id = $1", id.0).next().ok_or_else(|| missing(id))
}

pub fn event(kind: &'static str, node: &NodeRecord, message: String) -> NewEvent {
    NewEvent::new(kind, node.id, message).cluster(&node.cluster)
}

pub fn missing(id: NodeId) -> Problem {
    Problem::not_found(format!("There is no node {id}."))
}

pub async fn settings(db: &mut Db, id: NodeId) -> Result<Option<Vec<NodeSetting>>> {
    let query = sql!("select settings from nodes where id = $1", id.0);
    let found: Option<Option<Json<Vec<NodeSetting>>>> = query.optional_value(db).await?;
    Ok(found.ok_or_else(|| missing(id))?.map(|settings| settings.0))
}

pub async fn rename(db: &mut Db, id: NodeId, name: &str) -> Result<()> {
    sql!("update nodes set name = $2 where id = $1", id.0, name).execute(db).await
}

pub async fn store_memory_limit(
    db: &mut Db,
    id: NodeId,
    limit_mb: Option<i64>,
    facts: &NodeFacts,
) -> Result<()> {
    const SQL: &str = "update nodes set memory_limit_mb = $2, facts = $3 where id = $1";
    sql!(SQL, id.0, limit_mb, Json(facts)).execute(db).await
}

/// Checks that no node of the cluster but `own` has this name.
pub async fn check_name(
    db: &mut Db,
    cluster: ClusterId,
    name: &str,
    own: Option<NodeId>,
) -> Result<()> {
    const SQL: &str = "
        select from nodes where cluster_id = $1 and lower(name) = lower($2) and id is distinct from $3";
    let taken: bool = sql!(SQL, cluster.0, name, own.map(|id| id.0)).exists(db).await?;
    if taken { Err(name_taken("name", name)) } else { Ok(()) }
}

pub fn name_taken(field: &str, name: &str) -> Problem {
    Problem::conflict(field, format!("A node of this cluster is already named {name}."))
}

/// Stores all that the planner may change of a node.
pub async fn update(db: &mut Db, node: &NodeRecord) -> Result<()> {
    let query = sql!(
        "update nodes
         set weight = $2, zone = $3, placement = $4, down = $5, failed_over = $6, kept_out = $7, outages = $8,
             last_outage_at = $9, rejoins_at = $10, incarnation = $11, facts = $12, problem = $13,
             maintenance = $14, restarting_until = $15, process = $16
         where id = $1",
        node.id.0, node.weight, &node.zone, node.placement.as_ref().map(Json), node.down, node.failed_over,
        node.kept_out, node.outages, node.last_outage_at, node.rejoins_at, &node.incarnation, Json(&node.facts), &node.problem,
        node.maintenance, node.restarting_until, node.process.map(Json)
    );
    query.execute(db).await
}

pub async fn store_settings(db: &mut Db, id: NodeId, all: Option<&[NodeSetting]>) -> Result<()> {
    sql!("update nodes set settings = $2 where id = $1", id.0, all.map(Json)).execute(db).await
}

/// `count` flushes have been dealt with. The last that took effect left `until` as the node's `oldest`.
pub async fn store_flushes(db: &mut Db, id: NodeId, count: i64, until: Option<i64>) -> Result<()> {
    const SQL: &str = "update nodes set flushes = $2, flushed_until = $3 where id = $1";
    sql!(SQL, id.0, count, until).execute(db).await
}
