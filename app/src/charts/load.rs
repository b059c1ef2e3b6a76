//! Loads what the charts show, for the time that the URL asks for.

use std::collections::HashMap;

use chrono::{DateTime, Utc};

use super::{
    data::ChartData,
    history::ChartHistory,
    metric::Metric,
    plot::ChartedNode,
    spans::{EventMark, OperationSpan},
};
use crate::{live::Loader, prelude::*};

/// How many of the busiest nodes are drawn side by side. There are as many colours.
const NODES_TO_CHART: usize = 10;
/// How many of the nodes that were removed last it offers.
const REMOVED_TO_CHART: u32 = 20;
/// How many of the newest events are looked at, and how many of those are marked.
const EVENTS_READ: u32 = 200;
const MOST_MARKS: usize = 50;

/// Whose traffic `route` charts. `cluster` is the one chosen in the switcher.
pub(super) fn subject(route: &Route, cluster: &str) -> Subject {
    let node = route.get("node").and_then(|id| id.parse().ok()).map(NodeId);
    let name = route.subject.clone();
    match (route.section(), name.parse().map(NodeId), node, route.get("bucket")) {
        (section, Ok(id), ..) if section == routes::NODES => Subject::Node(id),
        (section, _, Some(id), _) if section == routes::ANALYTICS => Subject::Node(id),
        (section, .., Some(name)) if section == routes::ANALYTICS => {
            Subject::Bucket(name.to_owned())
        }
        _ if name.is_empty() => Subject::Cluster(cluster.to_owned()),
        (section, ..) if section == routes::BUCKETS => Subject::Bucket(name),
        (section, ..) if section == routes::TENANTS => Subject::Tenant(name),
        (section, ..) if section == routes::APPLICATIONS => Subject::Application(name),
        _ => Subject::Cluster(cluster.to_owned()),
    }
}

/// The time that `route` shows.
pub fn window(route: &Route, since: Option<DateTime<Utc>>) -> Window {
    let until = route.time("until").and_then(|until| DateTime::from_timestamp(until, 0));
    Window { range: route.range(), since, until }
}

/// The time that `route` compares `window` with.
pub(super) fn window_before(route: &Route, window: Window) -> Option<Window> {
    let shift = Range::from_seconds(route.comparison()?.0.try_into().ok()?)?;
    Some(window.earlier(shift, Utc::now()))
}

/// Whose series a chart draws.
#[derive(Clone, Copy)]
pub enum ChartLines<'a> {
    One(&'a Subject),
    Nodes(&'a [NodeId]),
}

impl ChartLines<'_> {
    pub async fn read(
        self,
        &Loader { control, actor, .. }: &Loader<'_>,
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
pub async fn removed_nodes(
    &Loader { control, actor, .. }: &Loader<'_>,
    cluster: &str,
) -> Result<Vec<RemovedNode>, Problem> {
    let mut nodes = control.analytics.removed_nodes(actor, cluster, REMOVED_TO_CHART).await?;
    nodes.retain(|node| node.returned_as.is_none());
    Ok(nodes)
}

/// The busiest of `nodes` and, where there is room, those that were removed since `window` began.
pub(super) async fn nodes_to_chart(
    &Loader { control, actor, .. }: &Loader<'_>,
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

/// Whether `event` can explain a change in the traffic that is charted. If that is a node's,
/// `node_ids` are those that its address has had. If it is of some `buckets`, they are given.
fn bears_on(buckets: Option<&[Bucket]>, node_ids: &[NodeId], event: &AuditEvent) -> bool {
    let Some((kind, verb)) = event.kind.split_once('.') else { return false };
    let name = &event.subject;
    // What came before a bucket was made befell another of its name.
    let of_nodes = buckets.is_none();
    let mut buckets = buckets.into_iter().flatten().filter(|bucket| bucket.created_at <= event.at);
    match (kind, verb) {
        ("node", _) => node_ids.is_empty() || node_ids.iter().any(|id| id.to_string() == *name),
        ("gateway", _) => true,
        ("bucket", "created" | "changed" | "flushed" | "deleted") => {
            of_nodes || buckets.any(|it| event.bucket.as_ref() == Some(&it.name))
        }
        ("tenant" | "application", "flushed") => {
            of_nodes
                || buckets.any(|it| {
                    *name == if kind == "tenant" { &*it.tenant } else { &*it.application }
                })
        }
        _ => false,
    }
}

impl ChartData {
    /// `metrics` of the route's subject. If that has `buckets`, their events are marked.
    pub async fn load(
        loader: &mut Loader<'_>,
        buckets: Option<&[Bucket]>,
        metrics: &[Metric],
    ) -> Result<Self, Problem> {
        let (subject, window) =
            (subject(loader.route, &loader.cluster), window(loader.route, loader.since));
        let [mut history, history_before] =
            histories(loader, ChartLines::One(&subject), window, metrics).await?;
        if matches!((&subject, buckets), (Subject::Bucket(_), Some([it])) if it.is_on_old_servers())
        {
            history.blank(&[Metric::Items, Metric::Memory]);
        }
        let in_one_cluster = loader.may(Permission::View)
            && !matches!(subject, Subject::Tenant(_) | Subject::Application(_));
        let operations = if in_one_cluster { loader.operations().await? } else { &[] };
        let spans = operations.iter().rev().filter_map(OperationSpan::of);
        let spans = spans.filter(|span| span.lies_in(&history)).collect();

        let Loader { control, actor, .. } = *loader;
        let [since, until] =
            [history.period.0, history.period.1].map(|at| DateTime::from_timestamp(at, 0));
        let cluster = in_one_cluster.then(|| loader.cluster.clone());
        let filter = EventFilter { cluster, since, until, ..EventFilter::default() };
        let events = control.events.list(actor, &filter, &Loader::newest(EVENTS_READ)).await?.items;
        let node_ids = match subject {
            Subject::Node(id) => control.analytics.node_ids(actor, id).await?,
            _ => Vec::new(),
        };
        let events = events.into_iter().filter(|event| bears_on(buckets, &node_ids, event));
        let mark = |event: AuditEvent| EventMark {
            at: event.at.timestamp(),
            severity: event.severity,
            label: event.message,
        };
        let marks = events.take(MOST_MARKS).map(mark).collect();
        let (of_node, of_buckets) = (matches!(subject, Subject::Node(_)), buckets.is_some());
        Ok(Self { history, history_before, spans, marks, of_node, of_buckets, ..Self::default() })
    }

    /// All that the large chart and its tiles can show.
    pub async fn explorer(
        loader: &mut Loader<'_>,
        buckets: Option<&[Bucket]>,
    ) -> Result<Self, Problem> {
        let metrics = if buckets.is_some() { Metric::OF_BUCKETS } else { Metric::OF_NODES };
        let refusals =
            if loader.route.section() == routes::BUCKETS { Metric::REFUSALS } else { &[] };
        Self::load(loader, buckets, &[metrics, Metric::DETAILS, refusals].concat()).await
    }

    /// Adds a line for each of the busiest nodes.
    pub async fn split_by_node(
        &mut self,
        loader: &Loader<'_>,
        nodes: &[Node],
        removed: &[RemovedNode],
    ) -> Result<(), Problem> {
        // Nothing is left out if the lines may not be those of the last update.
        let since = loader.since.filter(|since| {
            nodes.len() + removed.len() <= NODES_TO_CHART
                && nodes.iter().all(|node| node.created_at < *since)
        });
        let window = window(loader.route, since);
        self.charted_nodes = nodes_to_chart(loader, nodes, removed, window).await?;
        self.node_count = nodes.len();
        let ids: Vec<NodeId> = self.charted_nodes.iter().map(|node| node.id).collect();
        let metric = Metric::asked(loader.route).among(Metric::OF_NODES);
        [self.history_by_node, self.history_by_node_before] =
            histories(loader, ChartLines::Nodes(&ids), window, &[metric]).await?;
        Ok(())
    }
}

/// That of `window`, and that of the time it is compared with, if any.
async fn histories(
    loader: &Loader<'_>,
    lines: ChartLines<'_>,
    window: Window,
    metrics: &[Metric],
) -> Result<[ChartHistory; 2], Problem> {
    let fixed = window.until.is_some();
    let mut histories: [ChartHistory; 2] = Default::default();
    let windows = [Some(window), window_before(loader.route, window)];
    for (history, window) in histories.iter_mut().zip(windows) {
        let Some(window) = window else { continue };
        *history = ChartHistory::new(window, &lines.read(loader, window).await?, metrics);
        history.fixed = fixed;
        if !fixed && history.step_seconds > 1 {
            let window = Window { range: Range::TEN_SECONDS, since: None, ..window };
            let series = lines.read(loader, window).await?;
            history.recent = Some(Box::new(ChartHistory::new(window, &series, metrics)));
        }
    }
    Ok(histories)
}
