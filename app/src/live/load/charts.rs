//! Loads what the charts show, for the time that the URL asks for.

use std::collections::BTreeSet;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    events::{Event, EventFilter},
    names::{DEFAULT_NAME, NodeId},
    page::PageRequest,
    problem::Problem,
    stats::{Subject, Window},
};

use super::Loader;
use crate::{
    caller::Caller,
    charts::{History, Mark, Metric},
    live::Data,
    place::{Page, Place},
};

/// How many of the busiest buckets Analytics offers. Every bucket has the same charts on its page.
const BUCKETS_TO_CHART: usize = 100;
/// How many of the busiest nodes are drawn side by side. There are as many colours.
const NODES_TO_CHART: usize = 10;
/// How many of the newest events are looked at, and how many of those are marked.
const EVENTS_READ: u32 = 200;
const MOST_MARKS: usize = 50;

/// Whose traffic `place` charts. `cluster` is the one chosen in the switcher.
fn subject(place: &Place, cluster: &str) -> Subject {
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

fn window(place: &Place, since: Option<DateTime<Utc>>) -> Window {
    let until = place.time("until").and_then(|until| DateTime::from_timestamp(until, 0));
    Window { range: place.range(), since, until }
}

/// The steps that the charts at `place` are drawn from, as CSV.
pub async fn export_charts(caller: &Caller, place: &Place) -> Result<String, Problem> {
    let subject = subject(place, place.get("cluster").unwrap_or(DEFAULT_NAME));
    caller.control.export_stats(&caller.actor, &subject, window(place, None)).await
}

/// Whether `event` can explain a change in the traffic that `data` charts.
fn bears_on(data: &Data, event: &Event) -> bool {
    let Some((kind, verb)) = event.kind.split_once('.') else { return false };
    let (name, bucket) = (&event.subject, data.bucket.as_ref());
    match (kind, verb) {
        ("node", _) => data.node.as_ref().is_none_or(|node| node.id.to_string() == *name),
        ("gateway", _) => true,
        ("bucket", "created" | "changed" | "flushed" | "deleted") => {
            let mut buckets = data.buckets.iter().chain(bucket);
            !data.is_of_buckets() || buckets.any(|it| event.bucket.as_ref() == Some(&it.name))
        }
        ("tenant" | "application", "flushed") => {
            let mut buckets =
                data.buckets.iter().chain(bucket).filter(|it| it.created_at <= event.at);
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
        self.data.nodes = control.nodes(actor, &cluster).await?;
        let busiest = control.busiest_buckets(actor, &cluster, BUCKETS_TO_CHART).await?;
        let names = busiest.iter().chain(&self.data.bucket).map(|bucket| bucket.name.clone());
        self.data.bucket_names = names.collect::<BTreeSet<_>>().into_iter().collect();
        if self.data.node.is_none() && self.data.bucket.is_none() && self.place.by_node() {
            let mut ids: Vec<NodeId> = self.data.nodes.iter().map(|node| node.id).collect();
            if ids.len() > NODES_TO_CHART {
                self.node_activity().await?;
                let ops =
                    |id: &NodeId| self.data.activity_of(*id).map_or(0.0, |it| it.ops_per_second);
                ids.sort_by(|a, b| ops(b).total_cmp(&ops(a)));
                ids.truncate(NODES_TO_CHART);
                self.data.node_activity.clear();
            }
            let metric = self.place.metric().among(Metric::OF_NODES);
            // The busiest may not be those of the last frame, so nothing is left out.
            let since = self.since.filter(|_| ids.len() == self.data.nodes.len());
            self.history_by_node(&ids, window(self.place, since), metric).await?;
        }
        self.top_keys().await?;
        self.explorer().await
    }

    /// All that the large chart and its tiles can show.
    pub(super) async fn explorer(&mut self) -> Result<(), Problem> {
        let refusals =
            if matches!(self.place.page, Page::Bucket(_)) { Metric::REFUSALS } else { &[] };
        self.history(&[self.data.metrics(), Metric::PERCENTILES, refusals].concat()).await
    }

    pub(super) async fn history(&mut self, metrics: &[Metric]) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let cluster = self.data.cluster_name().to_owned();
        let (subject, window) = (subject(self.place, &cluster), window(self.place, self.since));
        let series = control.stats(actor, &subject, window).await?;
        if let Some((shift, _)) = self.place.comparison() {
            let earlier =
                |at: DateTime<Utc>| (at - TimeDelta::seconds(shift)).max(DateTime::UNIX_EPOCH);
            let window = Window {
                since: window.since.map(earlier),
                until: Some(earlier(series.to)),
                ..window
            };
            let series = control.stats(actor, &subject, window).await?;
            self.data.history_before = History::new(window, &[(None, series)], metrics);
        }
        self.data.history = History::new(window, &[(None, series)], metrics);

        let in_one_cluster = self.sees_clusters()
            && !matches!(subject, Subject::Tenant(_) | Subject::Application(_));
        if in_one_cluster {
            self.running_operations(&cluster).await?;
        }
        self.marks(in_one_cluster.then_some(cluster)).await
    }

    async fn marks(&mut self, cluster: Option<String>) -> Result<(), Problem> {
        let history = &self.data.history;
        let [since, until] =
            [history.from, history.until()].map(|at| DateTime::from_timestamp(at, 0));
        let filter = EventFilter { cluster, since, until, ..EventFilter::default() };
        let newest = PageRequest { cursor: None, limit: Some(EVENTS_READ) };
        let events = self.caller.control.events(&self.caller.actor, &filter, &newest).await?.items;
        let events = events.into_iter().filter(|event| bears_on(&self.data, event));
        let mark = |event: Event| Mark {
            at: event.at.timestamp(),
            severity: event.severity,
            label: event.message,
        };
        self.data.marks = events.take(MOST_MARKS).map(mark).collect();
        Ok(())
    }

    pub(super) async fn history_by_node(
        &mut self,
        ids: &[NodeId],
        window: Window,
        metric: Metric,
    ) -> Result<(), Problem> {
        let nodes = self.caller.control.stats_of_nodes(&self.caller.actor, ids, window).await?;
        let series: Vec<_> = nodes.into_iter().map(|each| (Some(each.node), each.series)).collect();
        self.data.history_by_node = History::new(window, &series, &[metric]);
        Ok(())
    }
}
