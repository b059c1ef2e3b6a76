//! When each node was last seen to have evicted, or to have been flushed.

use std::collections::HashMap;

use memdeck_model::{names::NodeId, routing::Snapshot};
use memdeck_node_io::board::NodeBoard;

#[derive(Clone, Copy, Default)]
pub(super) struct NodePast {
    /// In microseconds of Unix time. Zero is never.
    pub evicted_at: i64,
    pub flushed_at: i64,
    /// Its counts of both.
    counts: [u64; 2],
}

#[derive(Default)]
pub(super) struct NodePasts(HashMap<NodeId, NodePast>);

impl NodePasts {
    pub fn update(&mut self, snapshot: &Snapshot, board: &NodeBoard, now: i64) {
        let known: HashMap<NodeId, NodePast> = std::mem::take(&mut self.0);
        for id in snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes).map(|node| node.id) {
            let before: Option<NodePast> = known.get(&id).copied();
            let Some(counts) = board.stats(id, ["evictions", "cmd_flush"]) else {
                self.0.extend(before.map(|past| (id, past)));
                continue;
            };
            let past = before.unwrap_or(NodePast { counts, ..NodePast::default() });
            let at = |index: usize, last: i64| {
                if counts[index] > past.counts[index] { now } else { last }
            };
            self.0.insert(
                id,
                NodePast {
                    evicted_at: at(0, past.evicted_at),
                    flushed_at: at(1, past.flushed_at),
                    counts,
                },
            );
        }
    }

    pub fn of(&self, node: NodeId) -> NodePast {
        self.0.get(&node).copied().unwrap_or_default()
    }
}
