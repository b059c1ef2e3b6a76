//! Which page is on show, and what each new update does to it.

use crate::live::{PageContent, PageUpdate};
use crate::prelude::*;

/// How the page stands with the server.
#[derive(Clone, Debug, PartialEq)]
pub enum FeedStatus {
    Connecting,
    Live,
    /// The feed cannot be reached.
    Dropped,
    /// The server answers, but cannot load the page. What is shown is from before.
    Failing(Problem),
}

/// One visit to a page. It has a signal of its own, so a page never sees another's data.
#[derive(Clone)]
pub struct ShownPage {
    pub serial: u64,
    pub page: Route,
    pub cluster: String,
    pub content: Result<ArcRwSignal<PageContent>, Problem>,
}

impl ShownPage {
    fn new(serial: u64, route: &Route, data: Result<PageContent, Problem>) -> Self {
        let cluster = match &data {
            Ok(data) => data.cluster_name(),
            Err(problem) if problem.kind == ProblemKind::NotFound => DEFAULT_NAME,
            Err(_) => route.get("cluster").unwrap_or(DEFAULT_NAME),
        };
        let (page, cluster) = (route.page(), cluster.to_owned());
        Self { serial, page, cluster, content: data.map(ArcRwSignal::new) }
    }
}

/// The state that updates update.
#[derive(Clone, Copy)]
pub struct PageState {
    pub shown: RwSignal<ShownPage>,
    pub clusters: RwSignal<Vec<String>>,
    /// How many alerts fire and are neither acknowledged nor silenced.
    pub alerts: RwSignal<u64>,
    pub status: RwSignal<FeedStatus>,
}

impl PageState {
    pub fn new(route: &Route, update: PageUpdate) -> Self {
        Self {
            alerts: RwSignal::new(update.shell.as_ref().map_or(0, |shell| shell.alerts)),
            shown: RwSignal::new(ShownPage::new(0, route, update.data)),
            clusters: RwSignal::new(update.shell.map(|shell| shell.clusters).unwrap_or_default()),
            status: RwSignal::new(FeedStatus::Connecting),
        }
    }

    /// The time of the last update, if that was for `route`.
    pub fn resume_at(self, route: &Route) -> Option<i64> {
        let data = self.shown.get_untracked().content.ok()?;
        data.with_untracked(|data| (data.route == *route).then_some(data.now))
    }

    pub fn show(self, route: &Route, update: PageUpdate) {
        if let Some(shell) = update.shell {
            self.alerts.set(shell.alerts);
            if shell.clusters != *self.clusters.read_untracked() {
                self.clusters.set(shell.clusters);
            }
        }
        let outage = update.data.as_ref().err().filter(|problem| is_outage(problem)).cloned();
        self.status.set(outage.map_or(FeedStatus::Live, FeedStatus::Failing));

        let current = self.shown.get_untracked();
        let same_page = current.page == route.page();
        match (current.content, update.data) {
            (Ok(shown), Ok(next)) if same_page && next.cluster_name() == current.cluster => {
                shown.update(|data| data.advance(next));
            }
            // In an outage the last figures are worth more than an empty page.
            (Ok(shown), Err(problem))
                if is_outage(&problem) && shown.read_untracked().route == *route => {}
            (Err(shown), Err(problem)) if same_page && shown == problem => {}
            (_, data) => self.shown.set(ShownPage::new(current.serial + 1, route, data)),
        }
    }
}

fn is_outage(problem: &Problem) -> bool {
    matches!(problem.kind, ProblemKind::Unavailable | ProblemKind::Internal)
}
