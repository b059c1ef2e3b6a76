//! The rows that a change of nodes writes.

use memdeck_model::{
    MB,
    names::{ClusterId, Label, NodeId},
    nodes::MAX_WEIGHT,
    problem::{Problem, in_range, parse_field},
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
    probe::PROBE_WAIT,
};
use memdeck_planner::placement::Placement;
use memdeck_store::{
    ConfigTransaction, PgConnection, Result, Store, events::Edits,
    history::removed_nodes::keep_history_of, nodes::NodeRow, sql,
};

pub fn parse_label(field: &str, text: Option<&str>) -> Result<Option<String>> {
    let given = text.filter(|text| !text.trim().is_empty());
    given
        .map(|text| parse_field(field, text).map(|label: Label| label.as_str().to_owned()))
        .transpose()
}

pub fn parse_placement(weight: i64, zone: Option<&str>) -> Result<Placement> {
    let zone = parse_label("zone", zone)?;
    Ok(Placement { weight: in_range("weight", weight, 1..=MAX_WEIGHT)?, zone })
}

/// Checks that no node of the cluster but `own` has this name.
pub async fn check_name(
    db: &mut PgConnection,
    cluster: ClusterId,
    name: &str,
    own: Option<NodeId>,
) -> Result<()> {
    let taken: bool = sql!(
        "select exists (select from nodes where cluster_id = $1 and lower(name) = lower($2)
         and id is distinct from $3)",
        cluster.0,
        name,
        own.map(|id| id.0)
    )
    .value(db)
    .await?;
    if taken { Err(name_taken("name", name)) } else { Ok(()) }
}

pub(crate) fn name_taken(field: &str, name: &str) -> Problem {
    Problem::conflict(field, format!("A node of this cluster is already named {name}."))
}

/// Tells clients with auto discovery that the list has changed.
pub(crate) async fn bump_nodes_version(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    sql!("update clusters set nodes_version = nodes_version + 1 where id = $1", cluster.0)
        .execute(db)
        .await
}

/// Stores a weight and a zone as asked for. The slot maps follow when an operation ends.
pub(crate) async fn ask_placement(
    db: &mut PgConnection,
    id: NodeId,
    placement: &Placement,
) -> Result<()> {
    sql!(
        "update nodes set weight = $2, zone = $3 where id = $1",
        id.0,
        placement.weight as i32,
        &placement.zone
    )
    .execute(db)
    .await
}

/// [`ask_placement`] for an operator. Gives the words for an operation's summary.
pub(crate) async fn change_placement(
    change: &mut ConfigTransaction,
    node: &NodeRow,
    placement: &Placement,
) -> Result<String> {
    let (name, Placement { weight, zone }) = (&node.name, placement);
    ask_placement(change.db(), node.id, placement).await?;
    let mut edits = Edits::default();
    edits.note_optional("zone", node.zone.as_ref(), zone.as_ref());
    edits.note("weight", node.weight as u32, *weight);
    if let Some(message) = edits.sentence(&format!("the node {name}")) {
        change.log(node.entry("node.changed", message).edits(edits)).await?;
    }
    Ok(match zone {
        _ if *zone == node.zone => format!("give {name} the weight {weight}"),
        _ if *weight != node.weight as u32 => format!("change the weight and zone of {name}"),
        Some(zone) => format!("put {name} in the zone {zone}"),
        None => format!("clear the zone of {name}"),
    })
}

/// Nothing is sent to the node, so guests' keys stay.
pub(crate) async fn delete(change: &mut ConfigTransaction, node: &NodeRow) -> Result<()> {
    keep_history_of(change.db(), node.id).await?;
    if sql!("delete from nodes where id = $1", node.id.0).count(change.db()).await? == 0 {
        return Ok(());
    }
    bump_nodes_version(change.db(), node.cluster_id).await?;
    change
        .log(
            node.entry("node.removed", format!("Removed the node {}.", title(node)))
                .edits(facts(node).reversed()),
        )
        .await
}

pub(crate) fn facts(node: &NodeRow) -> Edits {
    let mut facts = Edits::default();
    facts.note_optional("address", None, Some(&node.address));
    facts.note_optional("zone", None, node.zone.as_ref());
    facts.note_optional("weight", None, Some(node.weight));
    facts
}

/// The name, with the address unless they are the same.
pub(crate) fn title(node: &NodeRow) -> String {
    let address = node.address.to_string();
    if node.name == address { address } else { format!("{} ({address})", node.name) }
}

pub async fn set_memory_limit(
    store: &Store,
    board: &NodeBoard,
    node: &NodeRow,
    megabytes: u64,
) -> Result<(), NodeError> {
    let mut admin = AdminConnection::connect(&node.endpoint(&store.vault), PROBE_WAIT).await?;
    if store.is_dry_run() {
        return Ok(());
    }
    within(PROBE_WAIT, admin.set_memory_limit(megabytes)).await?;
    board.note_memory_limit(node.id, megabytes * MB);
    Ok(())
}
