//! Which nodes still hold the keys that the slot maps say they do.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, stream};
use memdeck_model::{names::NodeId, nodes::NodeState, routing::NodeEndpoint};
use memdeck_node_io::{admin::read_stats, board::NodeBoard, stats::StatsReading};
use memdeck_planner::{forecast::resilience::Presence, node::NodeRecord, topology::Topology};
use memdeck_store::vault::Vault;

use crate::node_flushes::has_new_flush;

/// For connecting and answering together.
pub(crate) const READ_WAIT: Duration = Duration::from_secs(2);
pub(crate) const READS_AT_ONCE: usize = 128;

/// How new the nodes' readings must be.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Each node is asked after the question was.
    Now,
    /// The collector's last readings will do, for a page that is renewed after each of them.
    EverySecond,
}

fn judge(node: &NodeRecord, reading: Option<StatsReading>) -> Presence {
    match reading {
        _ if node.down => Presence::Down,
        None => Presence::Silent,
        Some(reading) if reading.incarnation() != node.incarnation => Presence::Restarted,
        Some(reading) if has_new_flush(node, &reading) => Presence::Flushed,
        Some(reading) => Presence::Holds {
            items: reading.facts.items,
            has_evicted: reading.stat::<u64>("evictions") > Some(0),
        },
    }
}

/// Of each node that has slots, or is being given some. `topology` must have been read before
/// this is called: a restart in between then shows as one.
pub(super) async fn presence(
    board: &NodeBoard,
    vault: &Vault,
    topology: &Topology,
    freshness: Freshness,
) -> BTreeMap<NodeId, Presence> {
    let in_use = |node: &&NodeRecord| node.is_member() || node.state() == NodeState::Joining;
    let mut readings: BTreeMap<NodeId, StatsReading> = BTreeMap::new();
    let mut to_ask: Vec<(NodeId, NodeEndpoint)> = Vec::new();
    for node in topology.nodes.iter().filter(in_use).filter(|node| !node.down) {
        let seen = board.latest(node.id).unwrap_or_default();
        // One that has just failed to answer would only keep the caller waiting.
        match freshness {
            _ if seen.failures > 0 => {}
            Freshness::Now => to_ask.push((node.id, vault.endpoint(node))),
            Freshness::EverySecond => {
                readings.extend(seen.answer.map(|answer| (node.id, answer.reading)));
            }
        }
    }
    let ask = |(id, endpoint): (NodeId, NodeEndpoint)| async move {
        read_stats(&endpoint, READ_WAIT).await.ok().map(|reading| (id, reading))
    };
    let answers: Vec<Option<(NodeId, StatsReading)>> =
        stream::iter(to_ask).map(ask).buffer_unordered(READS_AT_ONCE).collect().await;
    readings.extend(answers.into_iter().flatten());
    let judged = |node: &NodeRecord| (node.id, judge(node, readings.remove(&node.id)));
    topology.nodes.iter().filter(in_use).map(judged).collect()
}
