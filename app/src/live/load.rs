//! Loads what each page shows from the control plane.

use chrono::{DateTime, Utc};
use memdeck_model::{
    buckets::Bucket,
    clusters::Cluster,
    events::EventFilter,
    names::{DEFAULT_NAME, NodeId},
    operations::OperationState,
    page::PageRequest,
    problem::Problem,
    stats::{Range, Window},
};

use super::{Data, Frame, Shell};
use crate::{
    caller::Caller,
    charts::{History, Metric, Span},
    place::{Page, Place},
};

const BUSIEST_BUCKETS: usize = 5;
const RECENT_EVENTS: u32 = 4;
const EVENTS_ON_A_PAGE: u32 = 50;
/// How many of the newest operations a page lists, or marks on its charts.
const OPERATIONS_ON_A_PAGE: u32 = 100;
/// How much history a frame repeats, for samples that reach Postgres a little late.
const OVERLAP_SECONDS: i64 = 10;
/// How often a frame carries all of its history, for a gateway that reports its past much later.
const WHOLE_HISTORY_SECONDS: i64 = 60;

/// Loads `place`. `since` is the Unix time of the page's last frame, whose history is left out.
pub async fn load(caller: &Caller, place: &Place, since: Option<i64>) -> Frame {
    let clusters = match caller.control.clusters(&caller.actor).await {
        Ok(clusters) => clusters,
        Err(problem) => return problem.into(),
    };
    let shell = Shell {
        user: caller.actor.name().to_owned(),
        clusters: clusters.iter().map(|cluster| cluster.name.clone()).collect(),
    };
    let data = Data { place: place.for_feed(), now: Utc::now().timestamp(), ..Data::default() };
    let since = since
        .filter(|since| since / WHOLE_HISTORY_SECONDS == data.now / WHOLE_HISTORY_SECONDS)
        .and_then(|since| DateTime::from_timestamp(since - OVERLAP_SECONDS, 0));
    let mut loader = Loader { caller, place, since, data };
    let data = loader.page(clusters).await.map(|()| loader.data);
    Frame { shell: Some(shell), data }
}

struct Loader<'a> {
    caller: &'a Caller,
    place: &'a Place,
    since: Option<DateTime<Utc>>,
    data: Data,
}

impl Loader<'_> {
    async fn page(&mut self, clusters: Vec<Cluster>) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        self.subject().await?;
        self.choose_cluster(&clusters)?;
        let cluster = self.data.cluster_name().to_owned();
        match &self.place.page {
            Page::Overview => {
                self.nodes_with_traffic().await?;
                self.history(Metric::OVERVIEW).await?;
                self.data.gateways = control.gateways(actor).await?;
                self.data.buckets = busiest(control.buckets(actor, Some(&cluster)).await?);
                self.data.tenants = control.tenants(actor).await?;
                let filter = EventFilter { cluster: Some(cluster), ..EventFilter::default() };
                self.events(filter, RECENT_EVENTS).await?;
            }
            Page::Analytics => self.analytics().await?,
            Page::Nodes => {
                self.nodes_with_traffic().await?;
                self.running_operations(&cluster).await?;
            }
            Page::Node(id) => {
                self.data.settings = control.node_settings(actor, *id).await?;
                self.history(Metric::OF_NODES).await?;
                self.events_about("node", id.to_string()).await?;
            }
            Page::Buckets => {
                // A tenant's buckets are wanted whatever cluster they are in.
                let tenant = self.place.get("tenant");
                let within = Some(cluster.as_str()).filter(|_| tenant.is_none());
                self.data.buckets = control.buckets(actor, within).await?;
                self.data.buckets.retain(|bucket| tenant.is_none_or(|name| bucket.tenant == name));
                self.data.tenants = control.tenants(actor).await?;
            }
            Page::Bucket(name) => {
                self.data.tenants = control.tenants(actor).await?;
                self.history(Metric::OF_BUCKETS).await?;
                self.events_about("bucket", name.clone()).await?;
            }
            Page::Cluster(_) => {
                self.data.nodes = control.nodes(actor, &cluster).await?;
                self.data.resilience = control.resilience(actor, &cluster).await?;
                self.running_operations(&cluster).await?;
            }
            Page::Operations => {
                self.data.nodes = control.nodes(actor, &cluster).await?;
                let request = self.request(OPERATIONS_ON_A_PAGE);
                let page = control.operations(actor, &cluster, &request).await?;
                (self.data.operations, self.data.older) = (page.items, page.next);
                self.data.operations.iter_mut().for_each(|operation| operation.flows.clear());
            }
            Page::Operation(_) => {
                self.data.nodes = control.nodes(actor, &cluster).await?;
                self.data.gateways = control.gateways(actor).await?;
                self.history(Metric::OVERVIEW).await?;
            }
            Page::Events => {
                let param = |name: &str| self.place.get(name).map(str::to_owned);
                let filter = EventFilter {
                    cluster: Some(cluster),
                    kind: param("kind"),
                    subject: param("subject"),
                    search: param("search"),
                    ..EventFilter::default()
                };
                self.events(filter, EVENTS_ON_A_PAGE).await?;
            }
            Page::Tenants => self.data.tenants = control.tenants(actor).await?,
            Page::Gateways => {
                self.data.gateways = control.gateways(actor).await?;
                if self.data.gateways.iter().any(|gateway| !gateway.in_contact) {
                    for cluster in &clusters {
                        self.running_operations(&cluster.name).await?;
                    }
                }
            }
            Page::Tokens => self.data.tokens = control.tokens(actor).await?,
            Page::Missing => return Err(Problem::not_found("There is no page at this address.")),
        }
        Ok(())
    }

    /// Loads the node, bucket or operation that the page is about.
    async fn subject(&mut self) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        let (node, bucket) = match &self.place.page {
            Page::Node(id) => (Some(*id), None),
            Page::Bucket(name) => (None, Some(name.as_str())),
            Page::Operation(id) => {
                self.data.operation = Some(control.operation(actor, *id).await?);
                (None, None)
            }
            Page::Analytics => (
                self.place.get("node").and_then(|id| id.parse().ok()).map(NodeId),
                self.place.get("bucket"),
            ),
            _ => (None, None),
        };
        if let Some(id) = node {
            self.data.node = Some(control.node(actor, id).await?);
        } else if let Some(name) = bucket {
            self.data.bucket = Some(control.bucket(actor, name).await?);
        }
        Ok(())
    }

    fn choose_cluster(&mut self, clusters: &[Cluster]) -> Result<(), Problem> {
        let asked = match (&self.data.node, &self.data.bucket, &self.place.page) {
            (Some(node), ..) => Some(node.cluster.as_str()),
            (_, Some(bucket), _) => Some(bucket.cluster.as_str()),
            (.., Page::Cluster(name)) => Some(name.as_str()),
            (.., Page::Operation(_)) => self.data.operation.as_ref().map(|it| it.cluster.as_str()),
            _ => self.place.get("cluster"),
        };
        let name = asked.unwrap_or(DEFAULT_NAME);
        let chosen = (clusters.iter().find(|cluster| cluster.name == name))
            .or(clusters.first().filter(|_| asked.is_none()))
            .ok_or_else(|| Problem::not_found(format!("There is no cluster named {name}.")))?;
        self.data.cluster = Some(chosen.clone());
        Ok(())
    }

    async fn analytics(&mut self) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        let cluster = self.data.cluster_name().to_owned();
        self.data.nodes = control.nodes(actor, &cluster).await?;
        let buckets = control.buckets(actor, Some(&cluster)).await?;
        self.data.bucket_names = buckets.into_iter().map(|bucket| bucket.name).collect();
        if self.data.bucket.is_some() {
            return self.history(Metric::OF_BUCKETS).await;
        }
        if self.data.node.is_none() && self.place.by_node() {
            let metric = self.place.metric().among(Metric::OF_NODES);
            self.history_by_node(self.place.range(), &[metric]).await?;
        }
        self.history(Metric::OF_NODES).await
    }

    async fn nodes_with_traffic(&mut self) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        self.data.nodes = control.nodes(actor, self.data.cluster_name()).await?;
        self.history_by_node(Range::MINUTE, &[Metric::Ops, Metric::HitRatio]).await
    }

    async fn history(&mut self, metrics: &[Metric]) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        let window = Window { range: self.place.range(), since: self.since };
        let series = match (&self.data.node, &self.data.bucket) {
            (Some(node), _) => control.node_stats(actor, node.id, window).await?,
            (_, Some(bucket)) => control.bucket_stats(actor, &bucket.name, window).await?,
            _ => control.cluster_stats(actor, self.data.cluster_name(), window).await?,
        };
        self.data.history = History::new(window, &[(None, series)], metrics);
        let cluster = self.data.cluster_name().to_owned();
        self.running_operations(&cluster).await
    }

    /// Also notes those that ran within the history, for the charts.
    async fn running_operations(&mut self, cluster: &str) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        let newest = PageRequest { cursor: None, limit: Some(OPERATIONS_ON_A_PAGE) };
        let operations = control.operations(actor, cluster, &newest).await?.items;
        let History { from, steps, .. } = self.data.history;
        let spans = operations.iter().rev().filter_map(Span::of);
        self.data.spans = spans.filter(|span| steps > 0 && span.ends_after(from)).collect();
        let running = operations.into_iter().filter(|it| it.state == OperationState::Running);
        self.data.operations.extend(running);
        Ok(())
    }

    fn request(&self, limit: u32) -> PageRequest {
        PageRequest { cursor: self.place.get("cursor").map(str::to_owned), limit: Some(limit) }
    }

    async fn history_by_node(&mut self, range: Range, metrics: &[Metric]) -> Result<(), Problem> {
        let Caller { control, actor } = self.caller;
        let window = Window { range, since: self.since };
        let nodes = control.stats_by_node(actor, self.data.cluster_name(), window).await?;
        let series: Vec<_> = nodes.into_iter().map(|each| (Some(each.node), each.series)).collect();
        self.data.history_by_node = History::new(window, &series, metrics);
        Ok(())
    }

    async fn events_about(&mut self, kind: &str, subject: String) -> Result<(), Problem> {
        let (kind, subject) = (Some(kind.to_owned()), Some(subject));
        self.events(EventFilter { kind, subject, ..EventFilter::default() }, RECENT_EVENTS).await
    }

    async fn events(&mut self, filter: EventFilter, limit: u32) -> Result<(), Problem> {
        let request = self.request(limit);
        let page = self.caller.control.events(&self.caller.actor, &filter, &request).await?;
        (self.data.events, self.data.older) = (page.items, page.next);
        Ok(())
    }
}

fn busiest(mut buckets: Vec<Bucket>) -> Vec<Bucket> {
    let ops = |bucket: &Bucket| bucket.activity.as_ref().map_or(0.0, |now| now.ops_per_second);
    buckets.sort_by(|a, b| ops(b).total_cmp(&ops(a)));
    buckets.truncate(BUSIEST_BUCKETS);
    buckets
}
