//! Loads what each page shows from the control plane.

mod charts;
mod export;
mod nodes;
mod silences;
mod tabs;

use chrono::{DateTime, Utc};
pub use export::export_charts;
use memdeck_control::{Freshness, Ranking, SortKey};
use memdeck_model::{
    buckets::BucketFilter,
    clusters::Cluster,
    events::EventFilter,
    names::{DEFAULT_NAME, NodeId},
    operations::OperationState,
    page::PageRequest,
    people::Permission,
    problem::Problem,
};

use super::{Data, Frame, Shell};
use crate::{
    caller::Caller,
    charts::{Metric, Span},
    place::{Page, Place},
    ui::ROWS_ON_A_PAGE,
};

const BUSIEST_BUCKETS: usize = 5;
const RECENT_EVENTS: u32 = 6;
const EVENTS_ON_A_PAGE: u32 = 50;
/// How many of the newest operations a page lists, or marks on its charts.
const OPERATIONS_ON_A_PAGE: u32 = 100;
/// How much history a frame repeats, for samples that reach Postgres a little late.
const OVERLAP_SECONDS: i64 = 10;
/// How often a frame carries all of its history, for a gateway that reports its past much later.
const WHOLE_HISTORY_SECONDS: i64 = 60;

/// Loads `place`. `since` is the Unix time of the page's last frame, whose history is left out.
/// `host` is the name by which the browser has reached the console.
pub async fn load(caller: &Caller, place: &Place, since: Option<i64>, host: &str) -> Frame {
    let user = caller.actor.identity();
    let Caller { control, actor, .. } = caller;
    let around = async {
        match user.role.may(Permission::View) {
            true => Ok((
                control.clusters.list(actor).await?,
                control.alerts.needing_attention(actor).await?,
            )),
            false => Ok::<_, Problem>((Vec::new(), 0)),
        }
    };
    let (clusters, alerts) = match around.await {
        Ok(found) => found,
        Err(problem) => return problem.into(),
    };
    let (now, own_tenant) = (Utc::now().timestamp(), user.tenant.clone());
    let data = Data { place: place.for_feed(), now, own_tenant, ..Data::default() };
    let shell =
        Shell { user, alerts, clusters: clusters.iter().map(|it| it.name.clone()).collect() };
    let since = since
        .filter(|since| since / WHOLE_HISTORY_SECONDS == data.now / WHOLE_HISTORY_SECONDS)
        .and_then(|since| DateTime::from_timestamp(since - OVERLAP_SECONDS, 0));
    let mut loader = Loader { caller, place, since, host, data };
    let data = loader.page(clusters).await.map(|()| loader.data);
    Frame { shell: Some(shell), data }
}

struct Loader<'a> {
    caller: &'a Caller,
    place: &'a Place,
    since: Option<DateTime<Utc>>,
    host: &'a str,
    data: Data,
}

impl Loader<'_> {
    async fn page(&mut self, clusters: Vec<Cluster>) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        self.subject().await?;
        if self.sees_clusters() {
            self.choose_cluster(&clusters)?;
            self.silences().await?;
        }
        let has_buckets = matches!(
            self.place.page,
            Page::Overview
                | Page::Buckets
                | Page::Bucket(_)
                | Page::Tenant(_)
                | Page::Application(_)
        );
        if has_buckets && actor.role().may(Permission::Manage) {
            self.data.free_port = control.buckets.free_port();
        }
        let cluster = self.data.cluster_name().to_owned();
        match &self.place.page {
            Page::Overview => {
                self.data.usage = control.clusters.usage(actor, &cluster).await?;
                self.resilience(&cluster).await?;
                self.notable_nodes().await?;
                self.history(Metric::OVERVIEW).await?;
                self.data.system.troubles = control.system.troubles(actor)?;
                self.data.findings = control.insight.findings(actor, &cluster).await?;
                self.data.gateways = control.gateways.list(actor).await?;
                self.data.buckets =
                    control.buckets.busiest(actor, &cluster, BUSIEST_BUCKETS).await?;
                self.data.tenant_names = control.tenants.names(actor).await?;
                let filter = EventFilter { cluster: Some(cluster), ..EventFilter::default() };
                self.events(filter, RECENT_EVENTS).await?;
            }
            Page::Analytics => self.analytics().await?,
            Page::Nodes => {
                self.all_nodes().await?;
                self.running_operations(&cluster).await?;
            }
            Page::Node(id) if self.data.removed_node.is_some() => {
                self.explorer().await?;
                self.events_about("node", id.to_string()).await?;
            }
            Page::Node(id) => {
                self.data.usage = control.clusters.usage(actor, &cluster).await?;
                self.node_tab(*id).await?;
            }
            Page::Buckets => self.buckets().await?,
            Page::Bucket(name) => {
                if !self.sees_clusters() {
                    self.data.tenants = control.tenants.list(actor).await?;
                }
                self.data.tenant_names = control.tenants.names(actor).await?;
                self.bucket_tab(name).await?;
            }
            Page::Tenant(_) | Page::Application(_) => {
                self.buckets().await?;
                self.explorer().await?;
            }
            Page::Alerts => self.alerts_tab().await?,
            Page::Cluster(_) => {
                self.data.nodes = control.nodes.list(actor, &cluster).await?;
                self.data.usage = control.clusters.usage(actor, &cluster).await?;
                self.resilience(&cluster).await?;
                self.outside_deletion(&cluster).await?;
                self.running_operations(&cluster).await?;
            }
            Page::Operations => {
                self.data.nodes = control.nodes.list(actor, &cluster).await?;
                let request = self.request(OPERATIONS_ON_A_PAGE);
                let page = control.operations.list(actor, &cluster, &request).await?;
                (self.data.operations, self.data.older) = (page.items, page.next);
                self.data.operations.iter_mut().for_each(|operation| operation.flows.clear());
            }
            Page::Operation(_) => {
                self.data.nodes = control.nodes.list(actor, &cluster).await?;
                self.data.gateways = control.gateways.list(actor).await?;
                self.history(Metric::OVERVIEW).await?;
            }
            Page::Events => {
                self.events(event_filter(self.caller, self.place), EVENTS_ON_A_PAGE).await?;
            }
            Page::Applications => {
                let search = self.place.get("q").map(|text| text.trim().to_owned());
                (self.data.applications, self.data.matches) =
                    control.applications.ranked(actor, search, ranking(self.place)).await?;
            }
            Page::Tenants => self.data.tenants = control.tenants.list(actor).await?,
            Page::Gateways => {
                self.data.tenant_names = control.tenants.names(actor).await?;
                self.data.gateways = control.gateways.list(actor).await?;
                if self.data.gateways.iter().any(|gateway| !gateway.in_contact) {
                    for cluster in &clusters {
                        self.running_operations(&cluster.name).await?;
                    }
                }
            }
            Page::System => {
                self.data.consoles = control.system.consoles(actor).await?;
                self.data.system = control.system.health(actor).await?;
            }
            Page::Users => {
                self.data.users = control.users.list(actor).await?;
                self.data.tenant_names = control.tenants.names(actor).await?;
            }
            Page::Tokens => {
                self.data.tokens = control.tokens.list(actor).await?;
                self.data.tenant_names = control.tenants.names(actor).await?;
            }
            Page::Account => {}
            Page::Missing => return Err(Problem::not_found("There is no page at this address.")),
        }
        Ok(())
    }

    /// Loads the node, bucket, tenant, application or operation that the page is about.
    async fn subject(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let (node, bucket) = match &self.place.page {
            Page::Node(id) => (Some(*id), None),
            Page::Bucket(name) => (None, Some(name.as_str())),
            Page::Operation(id) => {
                self.data.operation = Some(control.operations.get(actor, *id).await?);
                (None, None)
            }
            Page::Tenant(name) => {
                self.data.tenant = Some(control.tenants.get(actor, name).await?);
                (None, None)
            }
            Page::Application(name) => {
                self.data.application = Some(control.applications.get(actor, name).await?);
                (None, None)
            }
            Page::Analytics => (
                self.place.get("node").and_then(|id| id.parse().ok()).map(NodeId),
                self.place.get("bucket"),
            ),
            _ => (None, None),
        };
        if let Some(id) = node {
            self.data.removed_node = control.analytics.removed_node(actor, id).await?;
            match self.data.removed_node {
                // Its page may be built anew, and then has none of the history.
                Some(_) => self.since = None,
                None => self.data.node = Some(control.nodes.get(actor, id).await?),
            }
        } else if let Some(name) = bucket {
            self.data.bucket = Some(control.buckets.get(actor, name).await?);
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
        let asked = self.data.removed_node.as_ref().map(|node| node.cluster.as_str()).or(asked);
        let name = asked.unwrap_or(DEFAULT_NAME);
        let chosen = (clusters.iter().find(|cluster| cluster.name == name))
            .or(clusters.first().filter(|_| asked.is_none()))
            .ok_or_else(|| Problem::not_found(format!("There is no cluster named {name}.")))?;
        self.data.cluster = Some(chosen.clone());
        Ok(())
    }

    /// A page that opens asks the nodes. Its later frames each follow a second's readings.
    async fn resilience(&mut self, cluster: &str) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let freshness = if self.since.is_none() { Freshness::Now } else { Freshness::EverySecond };
        self.data.resilience = control.previews.resilience(actor, cluster, freshness).await?;
        Ok(())
    }

    fn sees_clusters(&self) -> bool {
        self.caller.actor.role().may(Permission::View)
    }

    async fn buckets(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let given = |value: Option<&str>| value.map(|value| value.trim().to_owned());
        let tenant = given(self.place.tenant()).or(self.data.own_tenant.clone());
        let (application, search) = (given(self.place.application()), given(self.place.get("q")));
        if let Some(tenant) = &tenant {
            self.data.tenants = vec![control.tenants.get(actor, tenant).await?];
        }
        // A tenant's or an application's buckets are wanted whatever cluster they are in.
        let cluster = (tenant.is_none() && application.is_none())
            .then(|| self.data.cluster_name().to_owned());
        let filter = BucketFilter { cluster, tenant, application, search };
        (self.data.buckets, self.data.matches) =
            control.buckets.ranked(actor, &filter, ranking(self.place)).await?;
        self.data.tenant_names = control.tenants.names(actor).await?;
        if !self.sees_clusters() {
            self.data.cluster_names = control.clusters.names(actor).await?;
        }
        Ok(())
    }

    /// Also notes those that ran within the history, for the charts.
    async fn running_operations(&mut self, cluster: &str) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let newest = PageRequest { cursor: None, limit: Some(OPERATIONS_ON_A_PAGE) };
        let operations = control.operations.list(actor, cluster, &newest).await?.items;
        let history = &self.data.history;
        let spans = operations.iter().rev().filter_map(Span::of);
        self.data.spans = spans.filter(|span| span.lies_in(history)).collect();
        let running = operations.into_iter().filter(|it| it.state == OperationState::Running);
        self.data.operations.extend(running);
        Ok(())
    }

    fn request(&self, limit: u32) -> PageRequest {
        PageRequest { cursor: self.place.get("cursor").map(str::to_owned), limit: Some(limit) }
    }

    async fn events_about(&mut self, kind: &str, subject: String) -> Result<(), Problem> {
        let (kind, subject) = (Some(kind.to_owned()), Some(subject));
        self.events(EventFilter { kind, subject, ..EventFilter::default() }, RECENT_EVENTS).await
    }

    async fn events_of_bucket(&mut self, name: &str) -> Result<(), Problem> {
        let filter = EventFilter { bucket: Some(name.to_owned()), ..EventFilter::default() };
        self.events(filter, RECENT_EVENTS).await
    }

    async fn events(&mut self, filter: EventFilter, limit: u32) -> Result<(), Problem> {
        let request = self.request(limit);
        let page = self.caller.control.events.list(&self.caller.actor, &filter, &request).await?;
        (self.data.events, self.data.older) = (page.items, page.next);
        Ok(())
    }
}

/// The events that the Events page shows at `place`, and exports.
pub fn event_filter(caller: &Caller, place: &Place) -> EventFilter {
    let param = |name: &str| place.get(name).map(str::to_owned);
    let time = |name: &str| DateTime::from_timestamp(place.time(name)?, 0);
    let cluster = place.get("cluster").unwrap_or(DEFAULT_NAME);
    let in_one = caller.actor.role().may(Permission::View) && place.view() != "all";
    EventFilter {
        cluster: in_one.then(|| cluster.to_owned()),
        kind: param("kind"),
        subject: param("subject"),
        bucket: param("bucket"),
        search: param("search"),
        since: time("since"),
        until: time("until"),
    }
}

/// The order and page of the table of buckets or applications, whose columns these are.
fn ranking(place: &Place) -> Ranking {
    let sort = place.get("sort").unwrap_or_default();
    let order = match sort.trim_start_matches('-') {
        "tenant" => SortKey::Tenant,
        "application" => SortKey::Application,
        "ops" => SortKey::Ops,
        "hit_ratio" => SortKey::HitRatio,
        "copies" => SortKey::Copies,
        "items" => SortKey::Items,
        "evictions" => SortKey::Evictions,
        "memory" => SortKey::Memory,
        _ => SortKey::Name,
    };
    let page = place.get("page").and_then(|page| page.parse().ok()).unwrap_or(1);
    Ranking { order, descending: sort.starts_with('-'), page, page_size: ROWS_ON_A_PAGE }
}
