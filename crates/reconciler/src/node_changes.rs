//! Parsing and changing a node's name, placement and memory limit.

use memdeck_model::{
    MB,
    names::Label,
    nodes::MAX_WEIGHT,
    problem::{in_range, parse_field},
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
    probe::PROBE_WAIT,
};
use memdeck_planner::{node::NodeRecord, placement::Placement};
use memdeck_store::{ConfigTransaction, Edits, Result, Store, nodes};

pub fn parse_label(field: &str, text: Option<&str>) -> Result<Option<String>> {
    let Some(text) = text.filter(|text| !text.trim().is_empty()) else { return Ok(None) };
    Ok(Some(parse_field::<Label>(field, text)?.as_str().to_owned()))
}

pub fn parse_placement(weight: i64, zone: Option<&str>) -> Result<Placement> {
    let zone = parse_label("zone", zone)?;
    Ok(Placement { weight: in_range("weight", weight, 1..=MAX_WEIGHT)?, zone })
}

/// Stores a weight and a zone as asked for. The slot maps follow when an operation ends. Gives
/// the words for an operation's summary.
pub(crate) async fn change_placement(
    change: &mut ConfigTransaction,
    node: &NodeRecord,
    placement: &Placement,
) -> Result<String> {
    let (name, Placement { weight, zone }) = (&node.name, placement);
    let asked = NodeRecord { weight: *weight as i32, zone: zone.clone(), ..node.clone() };
    nodes::update(change.db(), &asked).await?;
    let mut edits = Edits::default();
    edits.note_optional("zone", node.zone.as_ref(), zone.as_ref());
    edits.note("weight", node.weight as u32, *weight);
    if let Some(message) = edits.sentence(&format!("the node {name}")) {
        change.log(nodes::event("node.changed", node, message).edits(edits)).await?;
    }
    Ok(match zone {
        _ if *zone == node.zone => format!("give {name} the weight {weight}"),
        _ if *weight != node.weight as u32 => format!("change the weight and zone of {name}"),
        Some(zone) => format!("put {name} in the zone {zone}"),
        None => format!("clear the zone of {name}"),
    })
}

pub async fn set_memory_limit(
    store: &Store,
    board: &NodeBoard,
    node: &NodeRecord,
    megabytes: u64,
) -> Result<(), NodeError> {
    let mut admin = AdminConnection::connect(&store.vault.endpoint(node), PROBE_WAIT).await?;
    if store.is_dry_run() {
        return Ok(());
    }
    within(PROBE_WAIT, admin.set_memory_limit(megabytes)).await?;
    board.note_memory_limit(node.id, megabytes * MB);
    Ok(())
}
