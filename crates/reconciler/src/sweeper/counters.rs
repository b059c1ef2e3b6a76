//! Reads a node's counts of evictions.

use memdeck_model::names::NodeId;
use memdeck_node_io::{
    admin::{NODE_WAIT, within},
    board::NodeBoard,
    catalog::Catalog,
    stats::StatsReading,
};
use memdeck_planner::sweep::attribution::{EvictionCounters, REASSIGNED};

/// memcached leaves these out of `evictions`.
const WITH_THEIR_PAGE: &str = "slab_reassign_evictions_nomem";

fn stat(reading: &StatsReading, name: &str) -> u64 {
    reading.stat(name).unwrap_or(0)
}

/// All the live items that the node has dropped for room.
pub(crate) fn evicted(reading: &StatsReading) -> u64 {
    stat(reading, "evictions").saturating_add(stat(reading, WITH_THEIR_PAGE))
}

fn without_classes(reading: &StatsReading) -> EvictionCounters {
    EvictionCounters {
        incarnation: reading.incarnation(),
        total: evicted(reading),
        classes: [(REASSIGNED, stat(reading, WITH_THEIR_PAGE))].into(),
    }
}

/// Asks the node now. None if it does not tell.
pub(crate) async fn read(catalog: &Catalog, node: NodeId) -> Option<EvictionCounters> {
    let (mut admin, reading) = catalog.connect(node).await.ok()?;
    let mut counters = without_classes(&reading);
    counters.classes.extend(within(NODE_WAIT, admin.class_figures("evicted")).await.ok()?);
    Some(counters)
}

/// Like [`read`], but asks nothing of a node that the collector has not seen evict since `last`.
pub(super) async fn read_if_changed(
    board: &NodeBoard,
    catalog: &Catalog,
    node: NodeId,
    last: Option<&EvictionCounters>,
) -> Option<EvictionCounters> {
    let seen = without_classes(&board.reading(node)?);
    match last {
        Some(last) if last.total == seen.total && last.incarnation == seen.incarnation => {
            Some(last.clone())
        }
        None if seen.total == 0 => Some(seen),
        _ => read(catalog, node).await,
    }
}
