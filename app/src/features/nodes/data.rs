//! What the list of nodes shows, at a cost that a large cluster can bear, and what a node's page shows.

use memdeck_model::{direct_sampling::DirectSampling, slabs::SlabClass};

use crate::features::{
    keys::{KeysData, TopKeysData},
    memory::MemoryData,
    prelude::*,
    rebalance::FirstNodes,
};

/// A list of more nodes than this has no column for their last minute.
pub const MOST_TRENDS: usize = 50;

#[derive(Serialize, Deserialize)]
pub struct NodeList {
    pub nodes: Vec<Node>,
    /// In order of their ids.
    pub activity: Vec<(NodeId, Activity)>,
    /// The last minute of each.
    pub trends: ChartHistory,
}

impl NodeList {
    /// Unless the list is `steady`, the page may lack the history of its nodes.
    #[cfg(feature = "ssr")]
    pub async fn load(
        loader: &Loader<'_>,
        nodes: Vec<Node>,
        steady: bool,
    ) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let ids: Vec<NodeId> = nodes.iter().map(|node| node.id).collect();
        let mut activity = control.analytics.node_activity(actor, &ids).await?;
        activity.sort_by_key(|(id, _)| id.0);
        let window = Window { since: loader.since.filter(|_| steady), ..Range::MINUTE.into() };
        let series = match nodes.len() {
            ..=MOST_TRENDS => charts::ChartLines::Nodes(&ids).read(loader, window).await?,
            _ => Vec::new(),
        };
        Ok(Self { nodes, activity, trends: ChartHistory::new(window, &series, &[Metric::Ops]) })
    }

    pub fn activity_of(&self, node: NodeId) -> Option<&Activity> {
        let index = self.activity.binary_search_by_key(&node.0, |(id, _)| id.0).ok()?;
        Some(&self.activity[index].1)
    }
}

#[derive(Serialize, Deserialize)]
pub struct NodesData {
    pub list: NodeList,
    pub first_nodes: Option<FirstNodes>,
    /// The running ones.
    pub operations: Vec<Operation>,
}

impl PageData for NodesData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let list = NodeList::load(loader, loader.nodes().await?, true).await?;
        let first_nodes = FirstNodes::load(loader, &list.nodes).await?;
        Ok(Self { list, first_nodes, operations: loader.running_operations().await? })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.list.trends.complete_from(&earlier.list.trends);
    }
}

/// Of the tabs, only the open one is filled in.
#[derive(Default, Serialize, Deserialize)]
pub struct NodeData {
    pub node: Option<Node>,
    /// In place of `node`.
    pub removed: Option<RemovedNode>,
    pub memory: MemoryData,
    pub silences: Vec<Silence>,
    /// The running ones.
    pub operations: Vec<Operation>,
    pub charts: ChartData,
    /// Its own and its host's.
    pub findings: Vec<Finding>,
    pub events: Vec<AuditEvent>,
    pub settings: Vec<NodeSetting>,
    pub top_keys: TopKeysData,
    pub capture: Option<Capture>,
    pub sampling: Option<DirectSampling>,
    pub slabs: Vec<SlabClass>,
    /// Why the node gave none.
    pub slabs_problem: Option<String>,
    pub keys: KeysData,
}

impl PageData for NodeData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let (id, mut data) = (loader.subject_id()?, Self::default());
        if let Some(removed) = control.analytics.removed_node(actor, id).await? {
            (loader.cluster, loader.title) = (removed.cluster.clone(), Some(removed.name.clone()));
            // Its page may be built anew, and then has none of the history.
            loader.since = None;
            data.charts = ChartData::explorer(loader, None).await?;
            data.events = loader.events_about("node", id.0).await?;
            return Ok(Self { removed: Some(removed), ..data });
        }
        let node = control.nodes.get(actor, id).await?;
        (loader.cluster, loader.title) = (node.cluster.clone(), Some(node.name.clone()));
        data.memory = MemoryData::load(loader, std::slice::from_ref(&node)).await?;
        data.memory.of_node = true;
        data.silences = loader.silences(Some(SubjectKind::Node), Some(id.to_string())).await?;
        data.operations = loader.running_operations().await?;
        match route.view() {
            "top" => {
                data.top_keys = TopKeysData::load(loader, Subject::Node(id), &[]).await?;
                if loader.may(Manage) {
                    data.capture = control.keys.capture(actor, id).await?;
                }
            }
            "direct" => data.sampling = Some(control.direct_sampling.of_node(actor, id).await?),
            "slabs" => match control.nodes.memory(actor, id).await {
                Ok(memory) => data.slabs = memory.classes,
                // A node that is down is no outage of the control server.
                Err(problem) => data.slabs_problem = Some(problem.message),
            },
            "keys" => data.keys = KeysData::load(loader, &KeySpace::Guests(id)).await?,
            _ => {
                data.settings = control.nodes.settings(actor, id).await?.unwrap_or_default();
                data.charts = ChartData::explorer(loader, None).await?;
                data.charts.add_host_of(loader, &node).await?;
                data.findings = control.insight.node_findings(actor, id)?;
                // The head of the page says how it differs.
                data.findings.retain(|finding| finding.kind != FindingKind::SettingsDiffer);
                data.charts.color = Some(node.color);
                data.events = loader.events_about("node", id.0).await?;
            }
        }
        Ok(Self { node: Some(node), ..data })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
    }
}
