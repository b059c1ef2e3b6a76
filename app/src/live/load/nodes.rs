//! Loads the tables of nodes, at a cost that a large cluster can bear.

use memdeck_model::{
    names::NodeId,
    nodes::{Node, NodeState},
    problem::Problem,
    stats::{Range, Window},
};

use super::{Loader, charts::Lines};
use crate::{
    caller::Caller,
    charts::{History, Metric},
    live::Fleet,
    pages::nodes::{MOST_TRENDS, is_limited, memory},
};

/// The most nodes that the overview lists.
const NOTABLE_NODES: usize = 8;

fn fleet(nodes: &[Node]) -> Fleet {
    let add = |sum: (u64, u64), each: (u64, u64)| {
        (sum.0.saturating_add(each.0), sum.1.saturating_add(each.1))
    };
    Fleet {
        nodes: nodes.len(),
        down: nodes.iter().filter(|node| node.state == NodeState::Down).count(),
        unseen: nodes.iter().filter(|node| node.problem.is_some()).count(),
        memory: nodes.iter().filter_map(memory).reduce(add),
    }
}

impl Loader<'_> {
    pub(super) async fn all_nodes(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        self.data.nodes = control.nodes.list(actor, self.data.cluster_name()).await?;
        self.node_activity().await?;
        if self.data.nodes.len() > MOST_TRENDS { Ok(()) } else { self.trends(true).await }
    }

    /// A few nodes, those in trouble first, and figures for all. The usage must be loaded.
    pub(super) async fn notable_nodes(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let mut nodes = control.nodes.list(actor, self.data.cluster_name()).await?;
        self.data.fleet = fleet(&nodes);
        let all = nodes.len() <= NOTABLE_NODES;
        if !all {
            let usage = self.data.usage.nodes.iter().filter(|usage| usage.problem.is_some());
            let unswept: Vec<NodeId> = usage.map(|usage| usage.node).collect();
            nodes.sort_by_cached_key(|node| {
                (
                    node.state != NodeState::Down,
                    node.problem.is_none(),
                    !is_limited(node),
                    !unswept.contains(&node.id),
                )
            });
            nodes.truncate(NOTABLE_NODES);
        }
        let listed = |id: NodeId| nodes.iter().any(|node| node.id == id);
        self.data.usage.nodes.retain(|usage| listed(usage.node));
        self.data.nodes = nodes;
        self.node_activity().await?;
        self.trends(all).await
    }

    pub(super) async fn node_activity(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let ids: Vec<NodeId> = self.data.nodes.iter().map(|node| node.id).collect();
        self.data.node_activity = control.analytics.node_activity(actor, &ids).await?;
        self.data.node_activity.sort_by_key(|(id, _)| id.0);
        Ok(())
    }

    /// The last minute of each listed node. Unless the list is `steady`, the page may lack the rest.
    async fn trends(&mut self, steady: bool) -> Result<(), Problem> {
        let ids: Vec<NodeId> = self.data.nodes.iter().map(|node| node.id).collect();
        let window = Window { since: self.since.filter(|_| steady), ..Range::MINUTE.into() };
        let series = Lines::Nodes(&ids).read(self.caller, window).await?;
        self.data.history_by_node = History::new(window, &series, &[Metric::Ops]);
        Ok(())
    }
}
