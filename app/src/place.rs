//! The console's URLs. Every view has one, with its filters and time range.

use std::{collections::BTreeMap, sync::OnceLock};

use memdeck_model::{
    insight::KeyOrder,
    names::{DEFAULT_NAME, Name, NodeId, OperationId},
    people::{Permission, Role},
    stats::Range,
};
use serde::{Deserialize, Serialize};

use crate::charts::Metric;

/// The parameters that decide what the server loads. The rest only arrange what a page has.
const FEED_PARAMS: [&str; 19] = [
    "application",
    "bucket",
    "by",
    "client",
    "cluster",
    "compare",
    "cursor",
    "job",
    "kind",
    "node",
    "range",
    "search",
    "since",
    "split",
    "subject",
    "tenant",
    "until",
    "via",
    "view",
];
/// Those of a table, which count too where the server sorts and pages it.
const TABLE_PARAMS: [&str; 3] = ["page", "q", "sort"];

/// Those that say which time the charts show, and by which clock.
const TIME_PARAMS: [&str; 4] = ["compare", "range", "tz", "until"];

static PREFIX: OnceLock<String> = OnceLock::new();

/// Puts every URL that the console gives out below `prefix`, such as `/memdeck`. Only the first
/// call counts. Requests reach the console's routes with the prefix taken off.
pub fn set_prefix(prefix: &str) {
    _ = PREFIX.set(prefix.trim_end_matches('/').to_owned());
}

/// Empty at the root of a host.
pub fn prefix() -> &'static str {
    PREFIX.get().map_or("", String::as_str)
}

/// The `Path` of the console's cookies.
pub fn cookie_path() -> &'static str {
    if prefix().is_empty() { "/" } else { prefix() }
}

/// A path of the console as a browser must ask for it.
pub fn url(path: &str) -> String {
    format!("{}{path}", prefix())
}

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
    Alerts,
    Events,
    Applications,
    Application(String),
    Tenants,
    Tenant(String),
    Gateways,
    System,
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
            ["alerts"] => Self::Alerts,
            ["applications"] => Self::Applications,
            ["applications", application] => Self::Application(name(application)?),
            ["tenants", tenant] => Self::Tenant(name(tenant)?),
            ["users"] => Self::Users,
            ["account"] => Self::Account,
            ["tenants"] => Self::Tenants,
            ["gateways"] => Self::Gateways,
            ["system"] => Self::System,
            ["tokens"] => Self::Tokens,
            _ => return None,
        })
    }

    /// Where a login leads. A tenant's people have no overview.
    pub fn home(role: Role) -> Self {
        if role.may(Permission::View) { Self::Overview } else { Self::Buckets }
    }

    pub fn href(&self) -> String {
        url(&self.path())
    }

    /// Without the prefix.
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
            Self::System => "/system".to_owned(),
            Self::Tokens => "/tokens".to_owned(),
            Self::Applications => "/applications".to_owned(),
            Self::Application(name) => format!("/applications/{name}"),
            Self::Tenant(name) => format!("/tenants/{name}"),
            Self::Alerts => "/alerts".to_owned(),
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
            Self::Application(_) => Self::Applications,
            Self::Tenant(_) => Self::Tenants,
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
    /// Reads a path with its query, and without the prefix. Any text is some place, if only
    /// [`Page::Missing`].
    pub fn parse(url: &str) -> Self {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let page = Page::at(path).unwrap_or(Page::Missing);
        form_urlencoded::parse(query.as_bytes())
            .fold(page.into(), |place: Self, (name, value)| place.with(&name, &value))
    }

    /// Always a path on this console, whatever was parsed, so it is safe to redirect to.
    pub fn href(&self) -> String {
        url(&self.unprefixed())
    }

    /// The address of a download that takes this place's parameters.
    pub(crate) fn download(&self, path: &str) -> String {
        url(&self.at(path))
    }

    fn unprefixed(&self) -> String {
        self.at(&self.page.path())
    }

    fn at(&self, path: &str) -> String {
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish();
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{path}{separator}{query}")
    }

    /// The login page, which leads back here.
    pub fn login_href(&self) -> String {
        self.by_way_of("/login")
    }

    /// A route that logs in, and then leads here.
    pub(crate) fn by_way_of(&self, path: &str) -> String {
        if *self == Self::default() {
            return url(path);
        }
        url(&format!("{path}?next={}", self.encoded()))
    }

    /// This place as the value of a query parameter.
    pub fn encoded(&self) -> String {
        form_urlencoded::byte_serialize(self.unprefixed().as_bytes()).collect()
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

    /// Has the charts show the time between two Unix times, if a range can be that long.
    pub(crate) fn between(self, from: i64, until: i64) -> Result<Self, String> {
        let range: Range = format!("{}s", until - from).parse()?;
        Ok(self.with("range", &range.to_string()).with("until", &until.to_string()))
    }

    /// Has the charts show the time that they do at `other`.
    pub(crate) fn at_time_of(self, other: &Self) -> Self {
        let copy = |place: Self, name: &str| place.with(name, other.get(name).unwrap_or_default());
        TIME_PARAMS.into_iter().fold(self, copy)
    }

    /// How many seconds earlier the time is that the charts compare with, and its name.
    pub(crate) fn comparison(&self) -> Option<(i64, &'static str)> {
        match self.get("compare")? {
            "day" => Some((86_400, "a day before")),
            "week" => Some((7 * 86_400, "a week before")),
            _ => None,
        }
    }

    /// The tenant whose buckets the page shows.
    pub(crate) fn tenant(&self) -> Option<&str> {
        if let Page::Tenant(name) = &self.page { Some(name) } else { self.get("tenant") }
    }

    /// The application whose buckets the page shows.
    pub(crate) fn application(&self) -> Option<&str> {
        if let Page::Application(name) = &self.page { Some(name) } else { self.get("application") }
    }

    /// The page's tab. The first is the empty text.
    pub(crate) fn view(&self) -> &str {
        self.get("view").unwrap_or_default()
    }

    /// A parameter that holds a Unix time. None also for one before 1970 or after 9999.
    pub(crate) fn time(&self, name: &str) -> Option<i64> {
        self.get(name)?.parse().ok().filter(|at| (0..253_402_300_800).contains(at))
    }

    pub(crate) fn metric(&self) -> Metric {
        self.get("metric").and_then(Metric::from_key).unwrap_or(Metric::Ops)
    }

    pub(crate) fn key_order(&self) -> KeyOrder {
        self.get("by").and_then(|order| order.parse().ok()).unwrap_or(KeyOrder::Ops)
    }

    /// Whether the large chart shows the nodes side by side.
    pub(crate) fn by_node(&self) -> bool {
        self.get("split") == Some("nodes")
    }

    /// Drops the parameters that make no difference to the feed.
    pub fn for_feed(&self) -> Self {
        let served = matches!(
            self.page,
            Page::Buckets | Page::Applications | Page::Application(_) | Page::Tenant(_)
        ) || self.view() == "keys";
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
        assert_eq!(feed("/buckets?sort=name&metric=hits"), "/buckets?sort=name");
        // The server writes the snippet.
        assert_eq!(feed("/buckets/shop?via=login"), "/buckets/shop?via=login");
        assert_eq!(feed("/analytics?metric=hits"), "/analytics");
        assert_eq!(
            feed("/analytics?metric=hits&split=nodes"),
            "/analytics?metric=hits&split=nodes"
        );
    }
}
