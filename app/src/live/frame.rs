//! What travels from the server to a page.

use std::net::SocketAddr;

use memdeck_model::{
    alerts::{Alert, AlertRule, Channel, Delivery, Silence},
    applications::Application,
    buckets::{Activity, Bucket},
    cached::CachedName,
    clusters::{Cluster, Resilience},
    consoles::ControlServer,
    events::AuditEvent,
    findings::Finding,
    gateways::Gateway,
    insight::{Sizing, TopKeys},
    keys::{BucketContents, Capture, FoundKey, KeyJob},
    names::{DEFAULT_NAME, NodeId},
    nodes::{Node, NodeSetting},
    operations::Operation,
    people::{Identity, Token, User},
    problem::{Problem, ProblemKind},
    slabs::SlabClass,
    stats::RemovedNode,
    system::SystemHealth,
    tenants::Tenant,
    usage::ClusterUsage,
};
use serde::{Deserialize, Serialize};

use crate::{
    Demo,
    charts::{ChartedNode, History, Mark, Metric, Span},
    pages::buckets::ShownSnippet,
    place::{Page, Place},
};

/// What a tab starts with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opening {
    pub site: Site,
    pub user: Identity,
    pub place: Place,
    pub frame: Frame,
}

/// What does not change while Memdeck runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub demo: Option<Demo>,
    /// The host name or IP address by which the browser reached the console, without brackets.
    pub host: String,
    /// Where the built-in gateway listens.
    pub gateway: SocketAddr,
}

impl Site {
    /// The host by which applications reach the built-in gateway.
    pub(crate) fn gateway_host(&self) -> String {
        match self.gateway.ip() {
            ip if ip.is_unspecified() => self.host.clone(),
            ip => ip.to_string(),
        }
    }

    /// `host:port` for one of the built-in gateway's ports.
    pub(crate) fn gateway_address(&self, port: u16) -> String {
        match self.gateway_host() {
            host if host.contains(':') => format!("[{host}]:{port}"),
            host => format!("{host}:{port}"),
        }
    }
}

/// All that a place shows at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Frame {
    /// Missing if not even that could be loaded.
    pub shell: Option<Shell>,
    pub data: Result<Data, Problem>,
}

impl From<Problem> for Frame {
    fn from(problem: Problem) -> Self {
        Self { shell: None, data: Err(problem) }
    }
}

impl Frame {
    /// The document's title.
    pub(crate) fn title(&self, page: &Page) -> String {
        let name = match (&self.data, page) {
            (Err(problem), _) if problem.kind == ProblemKind::NotFound => "Not found",
            (Ok(Data { node: Some(node), .. }), Page::Node(_)) => &node.name,
            (Ok(Data { removed_node: Some(node), .. }), Page::Node(_)) => &node.name,
            (Ok(Data { operation: Some(operation), .. }), _) => &operation.summary,
            (_, Page::Bucket(name) | Page::Cluster(name)) => name,
            (_, Page::Tenant(name) | Page::Application(name)) => name,
            (_, Page::Alerts) => "Alerts",
            (_, Page::Overview) => "Overview",
            (_, Page::Analytics) => "Analytics",
            (_, Page::Nodes | Page::Node(_)) => "Nodes",
            (_, Page::Buckets) => "Buckets",
            (_, Page::Operations | Page::Operation(_)) => "Operations",
            (_, Page::Events) => "Events",
            (_, Page::Applications) => "Applications",
            (_, Page::Users) => "Users",
            (_, Page::Account) => "Your account",
            (_, Page::Tenants) => "Tenants",
            (_, Page::Gateways) => "Gateways",
            (_, Page::System) => "System",
            (_, Page::Tokens) => "API tokens",
            (_, Page::Missing) => "Not found",
        };
        format!("{name} · Memdeck")
    }
}

/// What the navigation around every page shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shell {
    pub user: Identity,
    pub clusters: Vec<String>,
    /// How many alerts fire and are neither acknowledged nor silenced.
    pub alerts: u64,
}

/// All of a cluster's nodes in a few figures, for a page that lists only some.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Fleet {
    pub nodes: usize,
    pub down: usize,
    /// Those that the console cannot reach, down or not.
    pub unseen: usize,
    /// Bytes used and bytes allowed, on the nodes that are up and give both figures.
    pub memory: Option<(u64, u64)>,
}

/// A page's data. Each page fills the fields that it shows, and leaves the others empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Data {
    /// What this was loaded for.
    pub(crate) place: Place,
    /// The server's clock, in Unix seconds.
    pub now: i64,
    /// The cluster chosen in the switcher, or that of the page's node, bucket or operation.
    /// A tenant's people see none.
    pub(crate) cluster: Option<Cluster>,
    pub(crate) usage: ClusterUsage,
    /// The one tenant that the user sees.
    pub(crate) own_tenant: Option<String>,
    /// What a form can choose from.
    pub(crate) cluster_names: Vec<String>,
    pub(crate) tenant_names: Vec<String>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) fleet: Fleet,
    /// In order of their ids.
    pub(crate) node_activity: Vec<(NodeId, Activity)>,
    pub(crate) node: Option<Node>,
    /// In place of `node`.
    pub(crate) removed_node: Option<RemovedNode>,
    /// Those that have not come back, newest first.
    pub(crate) removed_nodes: Vec<RemovedNode>,
    pub(crate) slabs: Vec<SlabClass>,
    /// Why the node gave none.
    pub(crate) slabs_problem: Option<String>,
    pub(crate) capture: Option<Capture>,
    pub(crate) settings: Option<Vec<NodeSetting>>,
    pub(crate) buckets: Vec<Bucket>,
    /// How many match the filter, of which `buckets`, `applications` or `found_keys` is one page.
    pub(crate) matches: usize,
    pub(crate) bucket: Option<Bucket>,
    pub(crate) snippet: Option<ShownSnippet>,
    /// The port that a form offers a bucket.
    pub(crate) free_port: Option<u16>,
    pub(crate) applications: Vec<Application>,
    pub(crate) application: Option<Application>,
    pub(crate) tenant: Option<Tenant>,
    pub(crate) findings: Vec<Finding>,
    pub(crate) top_keys: TopKeys,
    pub(crate) sizing: Option<Sizing>,
    pub(crate) contents: Option<BucketContents>,
    pub(crate) cached_names: Vec<CachedName>,
    pub(crate) key_job: Option<KeyJob>,
    pub(crate) found_keys: Vec<FoundKey>,
    pub(crate) firing: Vec<Alert>,
    pub(crate) past_alerts: Vec<Alert>,
    /// Those on what the page is about.
    pub(crate) silences: Vec<Silence>,
    pub(crate) rules: Vec<AlertRule>,
    pub(crate) channels: Vec<Channel>,
    pub(crate) deliveries: Vec<Delivery>,
    pub(crate) bucket_names: Vec<String>,
    pub(crate) tenants: Vec<Tenant>,
    pub(crate) events: Vec<AuditEvent>,
    /// The running ones, except on their own list.
    pub(crate) operations: Vec<Operation>,
    pub(crate) operation: Option<Operation>,
    /// The cursor of the events, operations, alerts or deliveries before these.
    pub(crate) older: Option<String>,
    pub(crate) resilience: Resilience,
    pub(crate) gateways: Vec<Gateway>,
    pub(crate) consoles: Vec<ControlServer>,
    pub(crate) system: SystemHealth,
    pub(crate) users: Vec<User>,
    pub(crate) tokens: Vec<Token>,
    /// The traffic of the page's subject, or else of the cluster.
    pub(crate) history: History,
    /// The same at the time that it is compared with.
    pub(crate) history_before: History,
    pub(crate) history_by_node: History,
    pub(crate) history_by_node_before: History,
    /// Those that "By node" draws.
    pub(crate) charted_nodes: Vec<ChartedNode>,
    /// The operations that ran within the history.
    pub(crate) spans: Vec<Span>,
    /// The events within it, newest first.
    pub(crate) marks: Vec<Mark>,
}

impl Data {
    pub(crate) fn cluster_name(&self) -> &str {
        self.cluster.as_ref().map_or(DEFAULT_NAME, |cluster| &cluster.name)
    }

    /// The present or removed node that the page is about.
    pub(crate) fn node_id(&self) -> Option<NodeId> {
        self.node.as_ref().map(|node| node.id).or(self.removed_node.as_ref().map(|node| node.id))
    }

    /// Whether the node whose page `shown` is for has been removed since.
    pub(crate) fn ends_page_of(&self, shown: &Self) -> bool {
        matches!(self.place.page, Page::Node(_)) && self.node.is_none() && shown.node.is_some()
    }

    /// Whether the history is of buckets, and not of nodes.
    pub(crate) fn is_of_buckets(&self) -> bool {
        self.bucket.is_some() || self.tenant.is_some() || self.application.is_some()
    }

    /// What the history can chart.
    pub(crate) fn metrics(&self) -> &'static [Metric] {
        if self.is_of_buckets() { Metric::OF_BUCKETS } else { Metric::OF_NODES }
    }

    pub(crate) fn activity_of(&self, node: NodeId) -> Option<&Activity> {
        let index = self.node_activity.binary_search_by_key(&node.0, |(id, _)| id.0).ok()?;
        Some(&self.node_activity[index].1)
    }

    /// Moves on to `next`, keeping the history that it left out.
    pub(crate) fn advance(&mut self, mut next: Self) {
        next.history.complete_from(&self.history);
        next.history_before.complete_from(&self.history_before);
        next.history_by_node.complete_from(&self.history_by_node);
        next.history_by_node_before.complete_from(&self.history_by_node_before);
        *self = next;
    }
}
