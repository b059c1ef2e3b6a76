//! Live feeds: a page's updates as server-sent events, for as long as its login and role hold.
//!
//! A feed holds no queue. It loads an update only when the last one has been taken, so a slow
//! reader gets fewer updates and costs no memory. The leader proxy ends it with the leader's term,
//! or when this control server stops.

use std::time::Duration;

use axum::{
    extract::Query,
    response::{
        IntoResponse, Response,
        sse::{Event, Sse},
    },
};
use futures::{StreamExt, stream};
use memdeck_app::{live::PageUpdate, routes::Route, shell::router};
use memdeck_control::Control;
use memdeck_model::{names::Secret, people::Identity, problem::ProblemKind};
use serde::Deserialize;
use tokio::{sync::watch, time};

use super::{
    guard, login, pages,
    state::{StreamPermit, Visit},
};

/// However fast things change, updates are at least this far apart.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// However little changes, updates are at most this far apart, so that silence means trouble.
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
/// A stream ends after this many updates, and the page opens another.
const UPDATES_PER_STREAM: usize = 3600;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct FeedQuery {
    /// The page's path and query.
    pub place: String,
    /// The Unix time of the last update that the page has for this route.
    since: Option<i64>,
}

struct PageFeed {
    control: Control,
    login: Secret,
    /// Whom the first update was for.
    user: Option<Identity>,
    route: Route,
    since: Option<i64>,
    host: String,
    changes: watch::Receiver<()>,
    /// Without one, the feed ends after the update in hand.
    permit: Option<StreamPermit>,
}

impl PageFeed {
    /// Checks the login anew, and loads an update.
    async fn load(&mut self) -> PageUpdate {
        match pages::update(&self.control, &self.login, &self.route, self.since, &self.host).await {
            Ok((user, update)) => {
                // This update already obeys the new role, and tells the page to load afresh.
                if *self.user.get_or_insert_with(|| user.clone()) != user {
                    self.permit = None;
                }
                self.since = update.data.as_ref().ok().map(|data| data.now);
                update
            }
            Err(problem) => {
                self.permit = None;
                problem.into()
            }
        }
    }

    async fn next(mut self) -> Option<(PageUpdate, Self)> {
        self.permit.as_ref()?;
        time::sleep(SHORTEST_PAUSE).await;
        _ = time::timeout(LONGEST_PAUSE - SHORTEST_PAUSE, self.changes.changed()).await;
        Some((self.load().await, self))
    }
}

pub async fn feed(Visit { state, headers, .. }: Visit, Query(page): Query<FeedQuery>) -> Response {
    let login = match login::claimed(&headers) {
        Ok(login) => login,
        Err(problem) => return guard::refusal(problem),
    };
    let mut feed = PageFeed {
        permit: state.streams.take(&login),
        changes: state.control.changes(),
        control: state.control,
        login,
        user: None,
        route: router::resolve(&page.place),
        since: page.since,
        host: crate::http::host(&headers),
    };
    feed.changes.mark_unchanged();
    let first = match feed.load().await {
        PageUpdate { data: Err(problem), .. } if problem.kind == ProblemKind::Unauthenticated => {
            return guard::refusal(problem);
        }
        update => update,
    };
    let events = (stream::iter([first]).chain(stream::unfold(feed, PageFeed::next)))
        .take(UPDATES_PER_STREAM)
        .map(|update| Event::default().json_data(update));
    // The header keeps nginx from holding updates back.
    ([("x-accel-buffering", "no")], Sse::new(events)).into_response()
}
