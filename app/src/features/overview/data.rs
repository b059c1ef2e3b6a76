//! What the overview shows: a few nodes, those in trouble first, and figures for all.

use crate::features::{
    buckets::BucketForm, memory::MemoryData, nodes::NodeList, prelude::*, rebalance::FirstNodes,
};

/// All of a cluster's nodes in a few figures, for a page that lists only some.
#[derive(Serialize, Deserialize)]
pub struct NodeTotals {
    pub nodes: usize,
    pub down: usize,
    /// Those that the control server cannot reach, down or not.
    pub unseen: usize,
    /// They are neither down nor unseen.
    pub in_maintenance: usize,
    /// Bytes used and bytes allowed, on the nodes that serve and give both figures.
    pub memory: Option<(u64, u64)>,
}

#[cfg(feature = "ssr")]
fn totals(nodes: &[Node]) -> NodeTotals {
    let add = |sum: (u64, u64), each: (u64, u64)| {
        (sum.0.saturating_add(each.0), sum.1.saturating_add(each.1))
    };
    let in_service = nodes.iter().filter(|node| !node_status::is_in_maintenance(node));
    NodeTotals {
        nodes: nodes.len(),
        down: nodes.iter().filter(|node| node_status::is_down(node)).count(),
        unseen: nodes.iter().filter(|node| node_status::is_unseen(node)).count(),
        in_maintenance: nodes.len() - in_service.clone().count(),
        memory: in_service.filter_map(node_status::memory).reduce(add),
    }
}

#[derive(Serialize, Deserialize)]
pub struct OverviewData {
    pub totals: NodeTotals,
    pub list: NodeList,
    pub first_nodes: Option<FirstNodes>,
    pub memory: MemoryData,
    /// Whether every key has its copies. None until the first update of a large cluster's page.
    pub has_all_copies: Option<bool>,
    pub charts: ChartData,
    /// The running ones.
    pub operations: Vec<Operation>,
    pub troubles: Vec<SystemTrouble>,
    pub findings: Findings,
    pub gateways: Vec<Gateway>,
    pub buckets: Vec<Bucket>,
    pub bucket_form: BucketForm,
    pub events: Vec<AuditEvent>,
}

impl PageData for OverviewData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        const NOTABLE_NODES: usize = 8;
        const BUSIEST_BUCKETS: usize = 5;
        let Loader { control, actor, .. } = *loader;
        let cluster = loader.cluster.clone();
        loader.chosen_cluster()?;
        let mut nodes = loader.nodes().await?;
        let (totals, mut memory) = (totals(&nodes), MemoryData::load(loader, &nodes).await?);
        let all = nodes.len() <= NOTABLE_NODES;
        if !all {
            let usage = memory.usage.nodes.iter().filter(|usage| usage.problem.is_some());
            let unswept: Vec<NodeId> = usage.map(|usage| usage.node).collect();
            nodes.sort_by_cached_key(|node| {
                (
                    !node_status::is_down(node),
                    !node_status::is_unseen(node),
                    !node_status::is_limited(node),
                    !unswept.contains(&node.id),
                    node.maintenance.is_none() && !node.restarting,
                )
            });
            nodes.truncate(NOTABLE_NODES);
        }
        memory.keep(&nodes);
        // A page does not wait for hundreds of nodes to be asked.
        let is_deferred: bool = loader.opens && !all;
        let has_all_copies =
            if is_deferred { None } else { Some(loader.resilience().await?.healthy) };
        let filter = EventFilter { cluster: Some(cluster.clone()), ..EventFilter::default() };
        let until = charts::window(loader.route, None).until;
        Ok(Self {
            totals,
            memory,
            first_nodes: FirstNodes::load(loader, &nodes).await?,
            list: NodeList::load(loader, nodes, all).await?,
            has_all_copies,
            charts: ChartData::load(loader, None, Metric::OVERVIEW).await?,
            operations: loader.running_operations().await?,
            troubles: control.system.troubles(actor)?,
            findings: control.insight.findings(actor, &cluster, until).await?,
            gateways: control.gateways.list(actor).await?,
            buckets: control.buckets.busiest(actor, &cluster, BUSIEST_BUCKETS).await?,
            bucket_form: BucketForm::load(loader, None).await?,
            events: loader.recent_events(filter).await?,
        })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.list.trends.complete_from(&earlier.list.trends);
        self.charts.complete_from(&earlier.charts);
    }
}
