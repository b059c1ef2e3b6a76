//! What a page's charts are drawn from.

use super::spans::{EventMark, OperationSpan};
use super::{history::ChartHistory, metric::Metric, plot::ChartedNode};
use crate::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct ChartData {
    /// The traffic of the page's subject, or else of the cluster.
    pub history: ChartHistory,
    /// The same at the time that it is compared with.
    pub history_before: ChartHistory,
    pub history_by_node: ChartHistory,
    pub history_by_node_before: ChartHistory,
    /// Those that "By node" or a host's resident size draws, and how many the cluster has.
    pub charted_nodes: Vec<ChartedNode>,
    pub node_count: usize,
    /// The operations that ran within the history.
    pub spans: Vec<OperationSpan>,
    /// The events within it, newest first.
    pub marks: Vec<EventMark>,
    /// Whether the history is of one node, or of buckets. If neither, it is of a host or the cluster.
    pub of_node: bool,
    pub of_buckets: bool,
    /// Whether it is of a host alone.
    pub of_host: bool,
    /// The host of the one node, whose figures it then has too.
    pub host: Option<(HostId, String)>,
    /// That of the one node.
    pub color: Option<u32>,
}

impl ChartData {
    /// What the history can chart.
    pub fn metrics(&self) -> &'static [Metric] {
        match self {
            Self { of_host: true, .. } => Metric::OF_HOSTS,
            Self { of_buckets: true, .. } => Metric::OF_BUCKETS,
            _ => Metric::OF_NODES,
        }
    }

    /// Fills in the steps that were left out from the charts that the page had.
    pub fn complete_from(&mut self, earlier: &Self) {
        self.history.complete_from(&earlier.history);
        self.history_before.complete_from(&earlier.history_before);
        self.history_by_node.complete_from(&earlier.history_by_node);
        self.history_by_node_before.complete_from(&earlier.history_by_node_before);
    }
}
