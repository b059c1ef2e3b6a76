//! Live feeds: a page's frames as server-sent events, for as long as its login and role hold.
//!
//! A feed holds no queue. It loads a frame only when the last one has been taken, so a slow
//! reader gets fewer frames and costs no memory. `consoles::desk` ends it with the leader's term,
//! or when this console stops.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    extract::{Query, State},
    http::HeaderMap,
    response::{
        IntoResponse, Response,
        sse::{Event, Sse},
    },
};
use futures::{StreamExt, stream};
use memdeck_app::{live::Frame, place::Place};
use memdeck_control::Control;
use memdeck_model::{names::Secret, people::Identity, problem::ProblemKind};
use serde::Deserialize;
use tokio::{sync::watch, time};

use super::{Console, guard, login, pages};

/// A browser has six connections to a host. Streams may take half, so that pages and actions
/// always get through. Further tabs get one frame for each request, and ask again each second.
const STREAMS_PER_LOGIN: usize = 3;
const MAX_STREAMS: usize = 256;
/// However fast things change, frames are at least this far apart.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// However little changes, frames are at most this far apart, so that silence means trouble.
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
/// A stream ends after this many frames, and the page opens another.
const FRAMES_PER_STREAM: usize = 3600;

/// Counts the open streams of each login.
#[derive(Clone, Default)]
pub struct Seats(Arc<Mutex<HashMap<Secret, usize>>>);

/// The right to keep a stream open, given back on drop.
struct Seat {
    seats: Seats,
    login: Secret,
}

impl Seats {
    fn lock(&self) -> MutexGuard<'_, HashMap<Secret, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, login: &Secret) -> Option<Seat> {
        let mut taken = self.lock();
        let own = taken.get(login).copied().unwrap_or(0);
        if own >= STREAMS_PER_LOGIN || taken.values().sum::<usize>() >= MAX_STREAMS {
            return None;
        }
        taken.insert(login.clone(), own + 1);
        Some(Seat { seats: self.clone(), login: login.clone() })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut taken = self.seats.lock();
        if let Some(own @ 2..) = taken.remove(&self.login) {
            taken.insert(self.login.clone(), own - 1);
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Wanted {
    /// The page's path and query.
    place: String,
    /// The Unix time of the last frame that the page has for this place.
    since: Option<i64>,
}

struct Feed {
    control: Control,
    login: Secret,
    /// Whom the first frame was for.
    user: Option<Identity>,
    place: Place,
    since: Option<i64>,
    host: String,
    changes: watch::Receiver<()>,
    /// Without one, the feed ends after the frame in hand.
    seat: Option<Seat>,
}

impl Feed {
    /// Checks the login anew, and loads a frame.
    async fn load(&mut self) -> Frame {
        match pages::frame(&self.control, &self.login, &self.place, self.since, &self.host).await {
            Ok((user, frame)) => {
                // This frame already obeys the new role, and tells the page to load afresh.
                if *self.user.get_or_insert_with(|| user.clone()) != user {
                    self.seat = None;
                }
                self.since = frame.data.as_ref().ok().map(|data| data.now);
                frame
            }
            Err(problem) => {
                self.seat = None;
                problem.into()
            }
        }
    }

    async fn next(mut self) -> Option<(Frame, Self)> {
        self.seat.as_ref()?;
        time::sleep(SHORTEST_PAUSE).await;
        _ = time::timeout(LONGEST_PAUSE - SHORTEST_PAUSE, self.changes.changed()).await;
        Some((self.load().await, self))
    }
}

pub async fn feed(
    State(console): State<Console>,
    Query(wanted): Query<Wanted>,
    headers: HeaderMap,
) -> Response {
    let login = match login::claimed(&headers) {
        Ok(login) => login,
        Err(problem) => return guard::refusal(problem),
    };
    let mut feed = Feed {
        seat: console.seats.take(&login),
        changes: console.control.changes(),
        control: console.control,
        login,
        user: None,
        place: Place::parse(&wanted.place),
        since: wanted.since,
        host: crate::http::host(&headers),
    };
    feed.changes.mark_unchanged();
    let first = match feed.load().await {
        Frame { data: Err(problem), .. } if problem.kind == ProblemKind::Unauthenticated => {
            return guard::refusal(problem);
        }
        frame => frame,
    };
    let events = (stream::iter([first]).chain(stream::unfold(feed, Feed::next)))
        .take(FRAMES_PER_STREAM)
        .map(|frame| Event::default().json_data(frame));
    // The header keeps nginx from holding frames back.
    ([("x-accel-buffering", "no")], Sse::new(events)).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seats_are_bounded_for_each_login_and_in_all_and_come_back() {
        let seats = Seats::default();
        let own: Vec<_> = (0..5).filter_map(|_| seats.take(&"one".into())).collect();
        let others: Vec<_> = (0..1000).filter_map(|n| seats.take(&n.to_string().into())).collect();
        assert_eq!((own.len(), own.len() + others.len()), (STREAMS_PER_LOGIN, MAX_STREAMS));
        drop((own, others));
        assert!(seats.lock().is_empty());
    }
}
