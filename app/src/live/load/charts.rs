//! Loads what the charts show, for the time that the URL asks for.

use std::collections::{BTreeSet, HashMap};

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::{AuditEvent, EventFilter},
    names::NodeId,
    nodes::Node,
    page::PageRequest,
    problem::Problem,
    stats::{Range, RemovedNode, Series, Subject, Window},
};

use super::Loader;
use crate::{
    caller::Caller,
    charts::{ChartedNode, History, Mark, Metric},
    live::Data,
    place::{Page, Place},
};

/// How many of the busiest buckets Analytics offers. Every bucket has the same charts on its page.
const BUCKETS_TO_CHART: usize = 100;
/// How many of the busiest nodes are drawn side by side. There are as many colours.
const NODES_TO_CHART: usize = 10;
/// How many of the nodes that were removed last it offers.
const REMOVED_TO_CHART: u32 = 20;
/// How many of the newest events are looked at, and how many of those are marked.
const EVENTS_READ: u32 = 200;
const MOST_MARKS: usize = 50;

/// Whose traffic `place` charts. `cluster` is the one chosen in the switcher.
pub(super) fn subject(place: &Place, cluster: &str) -> Subject {
    let node = place.get("node").and_then(|id| id.parse().ok()).map(NodeId);
    match (&place.page, node, place.get("bucket")) {
        (&Page::Node(id), ..) | (Page::Analytics, Some(id), _) => Subject::Node(id),
        (Page::Bucket(name), ..) => Subject::Bucket(name.clone()),
        (Page::Analytics, _, Some(name)) => Subject::Bucket(name.to_owned()),
        (Page::Tenant(name), ..) => Subject::Tenant(name.clone()),
        (Page::Application(name), ..) => Subject::Application(name.clone()),
        _ => Subject::Cluster(cluster.to_owned()),
    }
}

pub(super) fn window(place: &Place, since: Option<DateTime<Utc>>) -> Window {
    let until = place.time("until").and_then(|until| DateTime::from_timestamp(until, 0));
    Window { range: place.range(), since, until }
}

/// The time that `place` compares `window` with.
pub(super) fn window_before(place: &Place, window: Window) -> Option<Window> {
    let shift = Range::from_seconds(place.comparison()?.0.try_into().ok()?)?;
    Some(window.earlier(shift, Utc::now()))
}

/// Whose series a chart draws.
#[derive(Clone, Copy)]
pub(super) enum Lines<'a> {
    One(&'a Subject),
    Nodes(&'a [NodeId]),
}

impl Lines<'_> {
    pub async fn read(
        self,
        Caller { control, actor, .. }: &Caller,
        window: Window,
    ) -> Result<Vec<(Option<NodeId>, Series)>, Problem> {
        Ok(match self {
            Self::One(subject) => {
                vec![(None, control.analytics.stats(actor, subject, window).await?)]
            }
            Self::Nodes(ids) => {
                let nodes = control.analytics.stats_of_nodes(actor, ids, window).await?;
                nodes.into_iter().map(|each| (Some(each.node), each.series)).collect()
            }
        })
    }
}

/// The nodes that were removed from `cluster` last, and have not come back.
pub(super) async fn removed_nodes(
    Caller { control, actor, .. }: &Caller,
    cluster: &str,
) -> Result<Vec<RemovedNode>, Problem> {
    let mut nodes = control.analytics.removed_nodes(actor, cluster, REMOVED_TO_CHART).await?;
    nodes.retain(|node| node.returned_as.is_none());
    Ok(nodes)
}

/// The busiest of `nodes` and, where there is room, those that were removed since `window` began.
pub(super) async fn nodes_to_chart(
    Caller { control, actor, .. }: &Caller,
    nodes: &[Node],
    removed: &[RemovedNode],
    window: Window,
) -> Result<Vec<ChartedNode>, Problem> {
    let mut charted: Vec<ChartedNode> = nodes.iter().map(ChartedNode::from).collect();
    if charted.len() > NODES_TO_CHART {
        let ids: Vec<NodeId> = nodes.iter().map(|node| node.id).collect();
        let activity = control.analytics.node_activity(actor, &ids).await?;
        let ops: HashMap<NodeId, f64> =
            activity.into_iter().map(|(id, it)| (id, it.ops_per_second)).collect();
        let ops = |node: &ChartedNode| ops.get(&node.id).copied().unwrap_or(0.0);
        charted.sort_by(|a, b| ops(b).total_cmp(&ops(a)));
    }
    let start = window.until.unwrap_or(Utc::now()).timestamp() - i64::from(window.range.seconds());
    let since = removed.iter().filter(|node| node.removed_at.timestamp() >= start);
    charted.extend(since.map(ChartedNode::from));
    charted.truncate(NODES_TO_CHART);
    Ok(charted)
}

/// Whether `event` can explain a change in the traffic that `data` charts. If that is a node's,
/// `node_ids` are those that its address has had.
fn bears_on(data: &Data, node_ids: &[NodeId], event: &AuditEvent) -> bool {
    let Some((kind, verb)) = event.kind.split_once('.') else { return false };
    let name = &event.subject;
    // What came before a bucket was made befell another of its name.
    let mut buckets =
        data.buckets.iter().chain(&data.bucket).filter(|bucket| bucket.created_at <= event.at);
    match (kind, verb) {
        ("node", _) => node_ids.is_empty() || node_ids.iter().any(|id| id.to_string() == *name),
        ("gateway", _) => true,
        ("bucket", "created" | "changed" | "flushed" | "deleted") => {
            !data.is_of_buckets() || buckets.any(|it| event.bucket.as_ref() == Some(&it.name))
        }
        ("tenant" | "application", "flushed") => {
            !data.is_of_buckets()
                || buckets.any(|it| {
                    *name == if kind == "tenant" { &*it.tenant } else { &*it.application }
                })
        }
        _ => false,
    }
}

impl Loader<'_> {
    pub(super) async fn analytics(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let cluster = self.data.cluster_name().to_owned();
        self.data.nodes = control.nodes.list(actor, &cluster).await?;
        self.data.removed_nodes = removed_nodes(self.caller, &cluster).await?;
        let busiest = control.buckets.busiest(actor, &cluster, BUCKETS_TO_CHART).await?;
        let names = busiest.iter().chain(&self.data.bucket).map(|bucket| bucket.name.clone());
        self.data.bucket_names = names.collect::<BTreeSet<_>>().into_iter().collect();
        if self.data.node_id().is_none() && self.data.bucket.is_none() && self.place.by_node() {
            self.by_node().await?;
        }
        if self.data.removed_node.is_none() {
            self.top_keys().await?;
        }
        self.explorer().await
    }

    async fn by_node(&mut self) -> Result<(), Problem> {
        let Data { nodes, removed_nodes, .. } = &self.data;
        // Nothing is left out if the lines may not be those of the last frame.
        let since = self.since.filter(|since| {
            nodes.len() + removed_nodes.len() <= NODES_TO_CHART
                && nodes.iter().all(|node| node.created_at < *since)
        });
        let window = window(self.place, since);
        let charted = nodes_to_chart(self.caller, nodes, removed_nodes, window).await?;
        let ids: Vec<NodeId> = charted.iter().map(|node| node.id).collect();
        let metric = self.place.metric().among(Metric::OF_NODES);
        [self.data.history_by_node, self.data.history_by_node_before] =
            self.histories(Lines::Nodes(&ids), window, &[metric]).await?;
        self.data.charted_nodes = charted;
        Ok(())
    }

    /// All that the large chart and its tiles can show.
    pub(super) async fn explorer(&mut self) -> Result<(), Problem> {
        let refusals =
            if matches!(self.place.page, Page::Bucket(_)) { Metric::REFUSALS } else { &[] };
        self.history(&[self.data.metrics(), Metric::DETAILS, refusals].concat()).await
    }

    pub(super) async fn history(&mut self, metrics: &[Metric]) -> Result<(), Problem> {
        let cluster = self.data.cluster_name().to_owned();
        let (subject, window) = (subject(self.place, &cluster), window(self.place, self.since));
        [self.data.history, self.data.history_before] =
            self.histories(Lines::One(&subject), window, metrics).await?;

        let in_one_cluster = self.sees_clusters()
            && !matches!(subject, Subject::Tenant(_) | Subject::Application(_));
        if in_one_cluster {
            self.running_operations(&cluster).await?;
        }
        self.marks(in_one_cluster.then_some(cluster)).await
    }

    /// That of `window`, and that of the time it is compared with, if any.
    async fn histories(
        &self,
        lines: Lines<'_>,
        window: Window,
        metrics: &[Metric],
    ) -> Result<[History; 2], Problem> {
        let fixed = window.until.is_some();
        let mut histories: [History; 2] = Default::default();
        for (index, window) in
            [Some(window), window_before(self.place, window)].into_iter().enumerate()
        {
            let Some(window) = window else { continue };
            let history = &mut histories[index];
            *history = History::new(window, &lines.read(self.caller, window).await?, metrics);
            history.fixed = fixed;
            if !fixed && history.step_seconds > 1 {
                let window = Window { range: Range::TEN_SECONDS, since: None, ..window };
                let series = lines.read(self.caller, window).await?;
                history.recent = Some(Box::new(History::new(window, &series, metrics)));
            }
        }
        Ok(histories)
    }

    async fn marks(&mut self, cluster: Option<String>) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let (from, to) = self.data.history.period;
        let [since, until] = [from, to].map(|at| DateTime::from_timestamp(at, 0));
        let filter = EventFilter { cluster, since, until, ..EventFilter::default() };
        let newest = PageRequest { cursor: None, limit: Some(EVENTS_READ) };
        let events = control.events.list(actor, &filter, &newest).await?.items;
        let node_ids = match self.data.node_id() {
            Some(id) => control.analytics.node_ids(actor, id).await?,
            None => Vec::new(),
        };
        let events = events.into_iter().filter(|event| bears_on(&self.data, &node_ids, event));
        let mark = |event: AuditEvent| Mark {
            at: event.at.timestamp(),
            severity: event.severity,
            label: event.message,
        };
        self.data.marks = events.take(MOST_MARKS).map(mark).collect();
        Ok(())
    }
}
