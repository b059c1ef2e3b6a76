//! Who is asking, and what every page's loader works with.

use chrono::{DateTime, Utc};
use memdeck_control::{Actor, Control, Freshness};
use memdeck_model::page::{Page, PageRequest};

use crate::prelude::*;

/// How many of the newest operations a page lists, or marks on its charts.
const OPERATIONS_ON_A_PAGE: u32 = 100;
const MOST_SILENCES: u32 = 200;
const RECENT_EVENTS: usize = 6;
/// How much history an update repeats, for samples that reach Postgres a little late.
const OVERLAP_SECONDS: i64 = 10;
/// How often an update carries all of its history, for a gateway that reports its past much later.
const WHOLE_HISTORY_SECONDS: i64 = 60;

/// A logged-in user, and the control plane to act on as that user.
#[derive(Clone)]
pub struct Caller {
    pub control: Control,
    pub actor: Actor,
    pub login: Secret,
}

/// The loading of one page for one user.
pub struct Loader<'a> {
    pub control: &'a Control,
    pub actor: &'a Actor,
    pub route: &'a Route,
    /// The name by which the browser has reached the console.
    pub host: &'a str,
    pub now: i64,
    /// The page has its history from before this time.
    pub since: Option<DateTime<Utc>>,
    /// False for a later update of the page.
    pub opens: bool,
    /// All that the user sees.
    pub clusters: &'a [Cluster],
    /// The chosen cluster's name: that in the URL, unless the page sets that of its subject.
    pub cluster: String,
    /// In place of the page's usual title.
    pub title: Option<String>,
    operations: Option<Vec<Operation>>,
    last_update: Option<i64>,
}

impl<'a> Loader<'a> {
    /// `since` is the Unix time of the page's last update.
    pub fn new(
        caller: &'a Caller,
        route: &'a Route,
        host: &'a str,
        since: Option<i64>,
        clusters: &'a [Cluster],
    ) -> Self {
        let Caller { control, actor, .. } = caller;
        let (now, opens, last_update) = (Utc::now().timestamp(), since.is_none(), since);
        let since = since
            .filter(|since| since / WHOLE_HISTORY_SECONDS == now / WHOLE_HISTORY_SECONDS)
            .and_then(|since| DateTime::from_timestamp(since - OVERLAP_SECONDS, 0));
        let usual = clusters.iter().find(|it| it.name == DEFAULT_NAME).or(clusters.first());
        let cluster =
            usual.map_or(DEFAULT_NAME, |it| route.get("cluster").unwrap_or(&it.name)).to_owned();
        let (title, operations) = (None, None);
        Self {
            control,
            actor,
            route,
            host,
            now,
            since,
            opens,
            clusters,
            cluster,
            title,
            operations,
            last_update,
        }
    }

    /// Whether to load what is too costly for each update, and so comes every `seconds`. In between
    /// the page keeps what it has, through `complete_from`.
    pub fn is_due(&self, seconds: i64) -> bool {
        self.last_update.is_none_or(|last| last / seconds != self.now / seconds)
    }

    pub fn may(&self, permission: Permission) -> bool {
        self.actor.role().may(permission)
    }

    /// None for a user who sees no clusters.
    pub fn chosen_cluster(&self) -> Result<Option<&'a Cluster>, Problem> {
        match self.clusters.iter().find(|cluster| cluster.name == self.cluster) {
            None if self.may(Permission::View) => {
                Err(Problem::not_found(format!("There is no cluster named {}.", self.cluster)))
            }
            found => Ok(found),
        }
    }

    /// The id in the URL's path.
    pub fn subject_id<T: From<i64>>(&self) -> Result<T, Problem> {
        let id = self.route.subject.parse::<i64>();
        id.map(T::from).map_err(|_| routes::not_found())
    }

    /// The page of a list that the URL's cursor points at.
    pub fn at_cursor(&self, limit: u32) -> PageRequest {
        PageRequest { cursor: self.route.get("cursor").map(str::to_owned), limit: Some(limit) }
    }

    pub fn newest(limit: u32) -> PageRequest {
        PageRequest { cursor: None, limit: Some(limit) }
    }

    pub async fn nodes(&self) -> Result<Vec<Node>, Problem> {
        self.control.nodes.list(self.actor, &self.cluster).await
    }

    pub async fn tenant_names(&self) -> Result<Vec<String>, Problem> {
        self.control.tenants.names(self.actor).await
    }

    /// The silences on one kind of subject, or on the one named. A tenant's people see none.
    pub async fn silences(
        &self,
        subject_kind: Option<SubjectKind>,
        subject: Option<String>,
    ) -> Result<Vec<Silence>, Problem> {
        if !self.may(Permission::View) {
            return Ok(Vec::new());
        }
        let filter = SilenceFilter { subject_kind, subject };
        let newest = Self::newest(MOST_SILENCES);
        Ok(self.control.alerts.silences(self.actor, &filter, &newest).await?.items)
    }

    /// The few newest that match `filter`.
    pub async fn recent_events(&self, filter: EventFilter) -> Result<Vec<AuditEvent>, Problem> {
        let newest = Self::newest(2 * RECENT_EVENTS as u32);
        let events = self.control.events.list(self.actor, &filter, &newest).await?.items;
        // The event that ends an operation tells of its losses again.
        let is_repeated = |event: &AuditEvent| {
            let ends = |it: &AuditEvent| it.kind == "operation.done" && it.subject == event.subject;
            event.kind == "operation.keys_lost" && events.iter().any(ends)
        };
        Ok(events.iter().filter(|event| !is_repeated(event)).take(RECENT_EVENTS).cloned().collect())
    }

    /// The few newest of a node or a host.
    pub async fn events_about(&self, kind: &str, id: i64) -> Result<Vec<AuditEvent>, Problem> {
        let (kind, subject) = (Some(kind.to_owned()), Some(id.to_string()));
        self.recent_events(EventFilter { kind, subject, ..EventFilter::default() }).await
    }

    /// The newest operations of `cluster`, or with `at_cursor` those that the URL points at.
    pub async fn operations_of(
        &self,
        cluster: &str,
        at_cursor: bool,
    ) -> Result<Page<Operation>, Problem> {
        let limit = OPERATIONS_ON_A_PAGE;
        let request = if at_cursor { self.at_cursor(limit) } else { Self::newest(limit) };
        self.control.operations.list(self.actor, cluster, &request).await
    }

    /// The chosen cluster's newest operations. They are read once, whoever asks.
    pub async fn operations(&mut self) -> Result<&[Operation], Problem> {
        if self.operations.is_none() {
            self.operations = Some(self.operations_of(&self.cluster, false).await?.items);
        }
        Ok(self.operations.as_deref().unwrap_or_default())
    }

    pub async fn running_operations(&mut self) -> Result<Vec<Operation>, Problem> {
        let all = self.operations().await?.iter();
        Ok(all.filter(|it| it.state == OperationState::Running).cloned().collect())
    }

    /// A page that opens asks the nodes. Its later updates each follow a second's readings.
    pub async fn resilience(&self) -> Result<Resilience, Problem> {
        let freshness = if self.opens { Freshness::Now } else { Freshness::EverySecond };
        self.control.previews.resilience(self.actor, &self.cluster, freshness).await
    }
}
