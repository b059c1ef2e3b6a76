//! When each node was last seen to have evicted, or to have been flushed.

use std::collections::HashMap;

use memdeck_model::{names::NodeId, routing::Snapshot};
use memdeck_node_io::board::NodeBoard;

#[derive(Clone, Copy, Default)]
pub(super) struct NodeLossTimes {
    /// In microseconds of Unix time. Zero is never.
    pub evicted_at: i64,
    pub flushed_at: i64,
    /// Its counts of both.
    counts: [u64; 2],
}

#[derive(Default)]
pub(super) struct NodeLossHistory(HashMap<NodeId, NodeLossTimes>);

impl NodeLossHistory {
    pub fn update(&mut self, snapshot: &Snapshot, board: &NodeBoard, now: i64) {
        let known: HashMap<NodeId, NodeLossTimes> = std::mem::take(&mut self.0);
        for id in snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes).map(|node| node.id) {
            let before: Option<NodeLossTimes> = known.get(&id).copied();
            let Some(reading) = board.reading(id) else {
                self.0.extend(before.map(|times| (id, times)));
                continue;
            };
            let counts = ["evictions", "cmd_flush"].map(|name| reading.stat(name).unwrap_or(0));
            let mut times = before.unwrap_or(NodeLossTimes { counts, ..NodeLossTimes::default() });
            if counts[0] > times.counts[0] {
                times.evicted_at = now;
            }
            if counts[1] > times.counts[1] {
                times.flushed_at = now;
            }
            self.0.insert(id, NodeLossTimes { counts, ..times });
        }
    }

    pub fn of(&self, node: NodeId) -> NodeLossTimes {
        self.0.get(&node).copied().unwrap_or_default()
    }
}
