//! The console's URLs. Every view has one, with its filters and time range.
//!
//! A route that other features link to is named here, so that they need not import each other.

use std::{borrow::Cow, sync::OnceLock};

use memdeck_model::names::{DEFAULT_NAME, HostId, Name, NodeId, OperationId};
use memdeck_model::people::{Permission, Role};
use memdeck_model::{insight::KeyOrder, problem::Problem, stats::Range};
use serde::{Deserialize, Serialize};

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

pub const OVERVIEW: Route = Route::at("");
pub const ANALYTICS: Route = Route::at("analytics");
pub const NODES: Route = Route::at("nodes");
pub const HOSTS: Route = Route::at("hosts");
pub const BUCKETS: Route = Route::at("buckets");
pub const CLUSTERS: Route = Route::at("clusters");
pub const CAPACITY: Route = Route::at("capacity");
pub const OPERATIONS: Route = Route::at("operations");
pub const EVENTS: Route = Route::at("events");
pub const ALERTS: Route = Route::at("alerts");
pub const APPLICATIONS: Route = Route::at("applications");
pub const TENANTS: Route = Route::at("tenants");
pub const GATEWAYS: Route = Route::at("gateways");
pub const SYSTEM: Route = Route::at("system");
pub const ACCOUNT: Route = Route::at("account");
pub const MISSING: Route = Route::at("missing");

pub fn node(id: NodeId) -> Route {
    NODES.about(id.to_string())
}

pub fn host(id: HostId) -> Route {
    HOSTS.about(id.to_string())
}

pub fn bucket(name: String) -> Route {
    BUCKETS.about(name)
}

pub fn cluster(name: String) -> Route {
    CLUSTERS.about(name)
}

pub fn operation(id: OperationId) -> Route {
    OPERATIONS.about(id.to_string())
}

pub fn not_found() -> Problem {
    Problem::not_found("There is no page at this address.")
}

/// Where a login leads. A tenant's people have no overview.
pub fn home(role: Role) -> Route {
    if role.may(Permission::View) { OVERVIEW } else { BUCKETS }
}

/// `/SECTION` or `/SECTION/SUBJECT`, with query parameters. The default is the overview.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    section: Cow<'static, str>,
    /// The name or id of what the page is about. Empty for a page about no one thing.
    pub subject: String,
    /// In order of their names.
    params: Vec<(String, String)>,
}

impl Route {
    pub const fn at(section: &'static str) -> Self {
        Self { section: Cow::Borrowed(section), subject: String::new(), params: Vec::new() }
    }

    pub fn about(self, subject: String) -> Self {
        Self { subject, ..self }
    }

    /// Reads a path with its query, and without the prefix. Any text is some route, if only
    /// [`MISSING`].
    pub fn parse(url: &str) -> Self {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let segments: Vec<&str> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let is_name = |text: &&str| text.parse::<Name>().is_ok_and(|name| name.as_str() == *text);
        let are_names = segments.iter().all(is_name);
        let page = match segments[..] {
            [] => OVERVIEW,
            [section, ref subject @ ..] if are_names && subject.len() <= 1 => {
                Self { section: section.to_owned().into(), subject: subject.concat(), ..OVERVIEW }
            }
            _ => MISSING,
        };
        form_urlencoded::parse(query.as_bytes())
            .fold(page, |route, (name, value)| route.with(&name, &value))
    }

    /// The first segment of its path, which its entry in the menu leads to.
    pub fn section(&self) -> Self {
        Self { section: self.section.clone(), ..OVERVIEW }
    }

    /// Its path alone.
    pub fn page(&self) -> Self {
        self.section().about(self.subject.clone())
    }

    /// This page, with `cluster` chosen in the switcher.
    pub fn within(self, cluster: &str) -> Self {
        match self.section() == CLUSTERS {
            true => self.about(cluster.to_owned()),
            false => self.with("cluster", if cluster == DEFAULT_NAME { "" } else { cluster }),
        }
    }

    /// Always a path on this console, whatever was parsed, so it is safe to redirect to.
    pub fn href(&self) -> String {
        url(&self.unprefixed())
    }

    /// The address of a download that takes this route's parameters.
    pub(crate) fn download(&self, path: &str) -> String {
        url(&self.with_query(path))
    }

    pub(crate) fn unprefixed(&self) -> String {
        let slash = if self.subject.is_empty() { "" } else { "/" };
        self.with_query(&format!("/{}{slash}{}", self.section, self.subject))
    }

    fn with_query(&self, path: &str) -> String {
        let query =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish();
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{path}{separator}{query}")
    }

    /// The login page, which leads back here.
    pub fn login_href(&self) -> String {
        self.by_way_of("/login")
    }

    /// A path that logs in, and then leads here.
    pub(crate) fn by_way_of(&self, path: &str) -> String {
        if *self == Self::default() {
            return url(path);
        }
        url(&format!("{path}?next={}", self.encoded()))
    }

    /// This route as the value of a query parameter.
    pub fn encoded(&self) -> String {
        form_urlencoded::byte_serialize(self.unprefixed().as_bytes()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.params.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// Sets a parameter. An empty value removes it.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.params.retain(|(known, _)| known != name);
        let value = value.replace(char::is_control, "");
        if !value.is_empty() {
            let index = self.params.partition_point(|(known, _)| known.as_str() < name);
            self.params.insert(index, (name.to_owned(), value));
        }
        self
    }

    pub fn without(self, names: &[&str]) -> Self {
        names.iter().fold(self, |route, name| route.with(name, ""))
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
        let copy = |route: Self, name: &str| route.with(name, other.get(name).unwrap_or_default());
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

    /// The subject if the page is under `section`, or else the parameter `name`.
    pub(crate) fn subject_or(&self, section: &Self, name: &str) -> Option<&str> {
        if self.section == section.section { Some(&self.subject) } else { self.get(name) }
    }

    /// The page's tab. The first is the empty text.
    pub(crate) fn view(&self) -> &str {
        self.get("view").unwrap_or_default()
    }

    /// A parameter that holds a Unix time. None also for one before 1970 or after 9999.
    pub(crate) fn time(&self, name: &str) -> Option<i64> {
        self.get(name)?.parse().ok().filter(|at| (0..253_402_300_800).contains(at))
    }

    pub(crate) fn key_order(&self) -> KeyOrder {
        self.get("by").and_then(|order| order.parse().ok()).unwrap_or(KeyOrder::Ops)
    }

    /// Whether the large chart shows the nodes side by side.
    pub(crate) fn by_node(&self) -> bool {
        self.get("split") == Some("nodes")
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
            assert_eq!(Route::parse(url).href(), url);
        }
    }
}
