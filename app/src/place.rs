//! The console's URLs. Every view has one, with its filters and time range.

use std::collections::BTreeMap;

use memdeck_model::{
    names::{DEFAULT_NAME, Name, NodeId, OperationId},
    people::{Permission, Role},
    stats::Range,
};
use serde::{Deserialize, Serialize};

use crate::charts::Metric;

/// The parameters that decide what the server loads. The rest only arrange what a page has.
const FEED_PARAMS: [&str; 13] = [
    "application",
    "bucket",
    "cluster",
    "cursor",
    "kind",
    "node",
    "range",
    "search",
    "since",
    "split",
    "subject",
    "tenant",
    "until",
];
/// Those of a table, which count too where the server sorts and pages it.
const TABLE_PARAMS: [&str; 3] = ["page", "q", "sort"];

/// What a URL's path names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Page {
    #[default]
    Overview,
    Analytics,
    Nodes,
    Node(NodeId),
    Buckets,
    Bucket(String),
    Cluster(String),
    Operations,
    Operation(OperationId),
    Events,
    Applications,
    Tenants,
    Gateways,
    Users,
    Tokens,
    Account,
    Missing,
}

impl Page {
    fn at(path: &str) -> Option<Self> {
        let name = |text: &str| text.parse::<Name>().ok().map(|name| name.to_string());
        let segments: Vec<&str> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        Some(match segments[..] {
            [] => Self::Overview,
            ["analytics"] => Self::Analytics,
            ["nodes"] => Self::Nodes,
            ["nodes", id] => Self::Node(NodeId(id.parse().ok()?)),
            ["buckets"] => Self::Buckets,
            ["buckets", bucket] => Self::Bucket(name(bucket)?),
            ["clusters", cluster] => Self::Cluster(name(cluster)?),
            ["operations"] => Self::Operations,
            ["operations", id] => Self::Operation(OperationId(id.parse().ok()?)),
            ["events"] => Self::Events,
            ["applications"] => Self::Applications,
            ["users"] => Self::Users,
            ["account"] => Self::Account,
            ["tenants"] => Self::Tenants,
            ["gateways"] => Self::Gateways,
            ["tokens"] => Self::Tokens,
            _ => return None,
        })
    }

    /// Where a login leads. A tenant's people have no overview.
    pub fn home(role: Role) -> Self {
        if role.may(Permission::View) { Self::Overview } else { Self::Buckets }
    }

    pub fn path(&self) -> String {
        match self {
            Self::Overview => "/".to_owned(),
            Self::Analytics => "/analytics".to_owned(),
            Self::Nodes => "/nodes".to_owned(),
            Self::Node(id) => format!("/nodes/{id}"),
            Self::Buckets => "/buckets".to_owned(),
            Self::Bucket(name) => format!("/buckets/{name}"),
            Self::Cluster(name) => format!("/clusters/{name}"),
            Self::Operations => "/operations".to_owned(),
            Self::Operation(id) => format!("/operations/{id}"),
            Self::Events => "/events".to_owned(),
            Self::Tenants => "/tenants".to_owned(),
            Self::Gateways => "/gateways".to_owned(),
            Self::Tokens => "/tokens".to_owned(),
            Self::Applications => "/applications".to_owned(),
            Self::Users => "/users".to_owned(),
            Self::Account => "/account".to_owned(),
            Self::Missing => "/missing".to_owned(),
        }
    }

    /// The navigation entry that this page lies under.
    pub fn section(&self) -> Self {
        match self {
            Self::Node(_) => Self::Nodes,
            Self::Bucket(_) => Self::Buckets,
            Self::Operation(_) => Self::Operations,
            other => other.clone(),
        }
    }

    /// This page, with `cluster` chosen in the switcher.
    pub fn within(self, cluster: &str) -> Place {
        match self {
            Self::Cluster(_) => Self::Cluster(cluster.to_owned()).into(),
            page if cluster == DEFAULT_NAME => page.into(),
            page => Place::from(page).with("cluster", cluster),
        }
    }
}

/// A page with its query parameters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub page: Page,
    params: BTreeMap<String, String>,
}

impl From<Page> for Place {
    fn from(page: Page) -> Self {
        Self { page, params: BTreeMap::new() }
    }
}

impl Place {
    /// Reads a path with its query. Any text is some place, if only [`Page::Missing`].
    pub fn parse(url: &str) -> Self {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let page = Page::at(path).unwrap_or(Page::Missing);
        form_urlencoded::parse(query.as_bytes())
            .fold(page.into(), |place: Self, (name, value)| place.with(&name, &value))
    }

    /// Always a path on this console, whatever was parsed, so it is safe to redirect to.
    pub fn href(&self) -> String {
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish();
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{}{separator}{query}", self.page.path())
    }

    /// The login page, which leads back here.
    pub fn login_href(&self) -> String {
        if *self == Self::default() {
            return "/login".to_owned();
        }
        format!("/login?next={}", self.encoded())
    }

    /// This place as the value of a query parameter.
    pub fn encoded(&self) -> String {
        form_urlencoded::byte_serialize(self.href().as_bytes()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.params.get(name).map(String::as_str)
    }

    /// Sets a parameter. An empty value removes it.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        match value.replace(char::is_control, "") {
            value if value.is_empty() => self.params.remove(name),
            value => self.params.insert(name.to_owned(), value),
        };
        self
    }

    pub fn range(&self) -> Range {
        self.get("range").and_then(|range| range.parse().ok()).unwrap_or_default()
    }

    /// A parameter that holds a Unix time. None also for one before 1970 or after 9999.
    pub(crate) fn time(&self, name: &str) -> Option<i64> {
        self.get(name)?.parse().ok().filter(|at| (0..253_402_300_800).contains(at))
    }

    pub(crate) fn metric(&self) -> Metric {
        self.get("metric").and_then(Metric::from_key).unwrap_or(Metric::Ops)
    }

    /// Whether the large chart shows the nodes side by side.
    pub(crate) fn by_node(&self) -> bool {
        self.get("split") == Some("nodes")
    }

    /// Drops the parameters that make no difference to the feed.
    pub fn for_feed(&self) -> Self {
        let served = matches!(self.page, Page::Buckets | Page::Applications);
        let mut place = self.clone();
        place.params.retain(|name, _| {
            FEED_PARAMS.contains(&name.as_str())
                || (name == "metric" && self.by_node())
                || (served && TABLE_PARAMS.contains(&name.as_str()))
        });
        place
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_survives_the_round_trip() {
        for url in
            ["/", "/nodes/7?metric=hits&range=1h", "/buckets/new", "/events?search=a+%26%C3%BC"]
        {
            assert_eq!(Place::parse(url).href(), url);
        }
    }

    #[test]
    fn no_text_leads_off_the_console() {
        for url in
            ["//example.com", "https://example.com/", "/\\example.com", "/buckets/..", "/nodes/x"]
        {
            assert_eq!(Place::parse(url).href(), "/missing", "{url}");
        }
        assert_eq!(Place::parse("/?cluster=a%0D%0Ab").href(), "/?cluster=ab");
    }

    #[test]
    fn sorting_a_table_or_picking_a_metric_keeps_the_feed() {
        let feed = |url| Place::parse(url).for_feed().href();
        assert_eq!(feed("/nodes?sort=name&q=a&cluster=eu"), "/nodes?cluster=eu");
        assert_eq!(feed("/buckets?sort=name&via=login"), "/buckets?sort=name");
        assert_eq!(feed("/analytics?metric=hits"), "/analytics");
        assert_eq!(
            feed("/analytics?metric=hits&split=nodes"),
            "/analytics?metric=hits&split=nodes"
        );
    }
}
