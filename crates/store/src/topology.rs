//! Reads a cluster for the planner, and stores what that has changed, and new nodes.

use std::collections::BTreeMap;

use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    nodes::NodeSetting,
};
use memdeck_planner::{
    cluster::{ClusterChanges, ClusterEvent, ClusterState, JournalEntry},
    node::NodeRecord,
    operation::OperationRecord,
    topology::Topology,
};
use sqlx::types::Json;

use crate::{
    ConfigTransaction, Db, Result, clusters,
    events::{Edits, NewEvent},
    history::removed_nodes::keep_history_of,
    nodes, operations, placements, slot_maps, sql,
};

/// New operations are numbered from here, until Postgres gives them their ids.
const FIRST_PROVISIONAL_ID: OperationId = OperationId(1 << 62);

pub async fn read(db: &mut Db, cluster: ClusterId) -> Result<Topology> {
    // Null without buckets.
    let query = sql!(
        concat!("select bool_or(copies <> 1) from ", placements!(), " where cluster_id = $1"),
        cluster.0
    );
    let has_copies: Option<bool> = query.value(db).await?;
    let mut topology = Topology {
        cluster,
        has_buckets: has_copies.is_some(),
        has_copies: has_copies == Some(true),
        nodes: nodes::of_cluster(db, cluster).await?,
        running: operations::running(db, cluster).await?,
    };
    topology.sort_operations();
    Ok(topology)
}

/// Reads no node or bucket, as the health worker asks this for as long as copies are missing.
pub async fn will_refill(db: &mut Db, cluster: ClusterId) -> Result<bool> {
    let running = operations::running(db, cluster).await?;
    Ok(Topology { cluster, running, ..Topology::default() }.will_refill())
}

pub async fn load(change: &mut ConfigTransaction, cluster: ClusterId) -> Result<ClusterState> {
    // The mover reports outside any change, and `save` must not write an older count over its last.
    const LOCK: &str =
        "select from operations where cluster_id = $1 and state = 'running' for no key update";
    sql!(LOCK, cluster.0).execute(change.db()).await?;
    Ok(ClusterState {
        topology: read(change.db(), cluster).await?,
        layout: slot_maps::read(change.db(), cluster).await?,
        now: sql!("select now()").value(change.db()).await?,
        next_operation_id: FIRST_PROVISIONAL_ID,
        changes: ClusterChanges::default(),
    })
}

/// Stores how `state` differs from what was loaded as `before`. Gives a function from an
/// operation's id in `state` to the one that it is stored under.
pub async fn save(
    change: &mut ConfigTransaction,
    before: &Topology,
    state: ClusterState,
) -> Result<impl Fn(OperationId) -> OperationId + use<>> {
    let ClusterState { topology, layout, changes, .. } = state;
    for node in &topology.nodes {
        // These two follow from the operations, and are not stored.
        let NodeRecord { joining, leaving, .. } = *node;
        let stored = before.node(node.id).map(|it| NodeRecord { joining, leaving, ..it.clone() });
        if stored.as_ref() != Some(node) {
            nodes::update(change.db(), node).await?;
        }
    }
    let mut changed: Vec<OperationRecord> = [topology.running, changes.ended].concat();
    changed.retain(|operation| !before.running.contains(operation));
    changed.sort_by_key(|operation| operation.id);
    let mut ids: BTreeMap<OperationId, OperationId> = BTreeMap::new();
    for operation in &changed {
        let id = match operation.id < FIRST_PROVISIONAL_ID {
            true => operation.id,
            false => operations::insert(change.db(), operation).await?,
        };
        operations::update(change.db(), id, operation).await?;
        ids.insert(operation.id, id);
    }
    if changes.layout_edited {
        slot_maps::write(change.db(), topology.cluster, &layout).await?;
    }
    let stored_id = move |id: OperationId| ids.get(&id).copied().unwrap_or(id);
    for entry in changes.journal {
        match entry {
            JournalEntry::NodeDeleted(node) => delete_node(change, &node).await?,
            JournalEntry::Event(ClusterEvent { kind, subject, severity, message }) => {
                // No node has a provisional id, so its own stays.
                let event = NewEvent::new(kind, stored_id(OperationId(subject)), message);
                let cluster: String = clusters::name_of(change.db(), topology.cluster).await?;
                change.log(event.cluster(&cluster).severity(severity)).await?;
            }
        }
    }
    Ok(stored_id)
}

/// Stores a node that has no slots yet, with what `node` says of its address, name, placement,
/// process and facts.
pub async fn insert_node(
    change: &mut ConfigTransaction,
    node: NodeRecord,
    settings: Option<&[NodeSetting]>,
) -> Result<NodeRecord> {
    nodes::check_name(change.db(), node.cluster_id, &node.name, None).await?;
    let query = sql!(
        "insert into nodes (cluster_id, address, name, zone, weight, tls, tls_ca, sealed_login,
                            incarnation, facts, flushes, settings, host_id, process, color)
         values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14,
                 (select min(free) from generate_series(0, (select count(*) from nodes)) as free
                  where free not in (select color from nodes where cluster_id = $1)))
         returning id",
        node.cluster_id.0,
        node.address.to_string(),
        node.name,
        node.zone,
        node.weight,
        node.tls,
        node.tls_ca,
        node.sealed_login,
        node.incarnation,
        Json(node.facts),
        node.flushes,
        settings.map(Json),
        node.process.map(|process| process.host.0),
        node.process.map(Json)
    );
    let id = NodeId(query.value(change.db()).await?);
    let node = nodes::find(change.db(), id).await?;
    note_listing(change, &node, true).await.map(|()| node)
}

async fn delete_node(change: &mut ConfigTransaction, node: &NodeRecord) -> Result<()> {
    keep_history_of(change.db(), node.id).await?;
    sql!("delete from nodes where id = $1", node.id.0).execute(change.db()).await?;
    note_listing(change, node, false).await
}

/// Logs that a node was added or removed, and tells clients with auto discovery that the list has changed.
async fn note_listing(
    change: &mut ConfigTransaction,
    node: &NodeRecord,
    was_added: bool,
) -> Result<()> {
    const SQL: &str = "update clusters set nodes_version = nodes_version + 1 where id = $1";
    sql!(SQL, node.cluster_id.0).execute(change.db()).await?;
    let mut facts = Edits::default();
    facts.note_optional("address", None, Some(&node.address));
    facts.note_optional("zone", None, node.zone.as_ref());
    facts.note_optional("weight", None, Some(node.weight));
    let address = node.address.to_string();
    let title = if node.name == address { address } else { format!("{} ({address})", node.name) };
    let event = match was_added {
        true => nodes::event("node.added", node, format!("Added the node {title}.")).edits(facts),
        false => nodes::event("node.removed", node, format!("Removed the node {title}."))
            .edits(facts.reversed()),
    };
    change.log(event).await
}
