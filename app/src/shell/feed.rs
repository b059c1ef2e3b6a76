//! The browser's end of the live feed: one stream of server-sent updates for the visible page.

use std::{cell::Cell, rc::Rc, time::Duration};

use leptos::task::spawn_local;
use wasm_bindgen::{JsCast, closure::Closure};
use web_sys::{EventSource, MessageEvent};

use super::page_state::{FeedStatus, PageState};
use super::router;
use crate::{action::actions, browser, live::PageUpdate, prelude::*, widgets::AppContext};

const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// The server sends something well within this, even while Postgres hangs.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// Keeps `state` supplied with updates for the console's route, wherever that moves.
pub fn follow(app: AppContext, state: PageState) {
    let AppContext { route, user, .. } = app;
    let wanted = memo(move || route.with(router::feed_route));
    let reconnect = Trigger::new();
    let notify = move |_| reconnect.notify();
    browser_effect(move || _ = window_event_listener_untyped("visibilitychange", notify));
    Effect::new(move |previous: Option<Option<FeedConnection>>| {
        drop(previous);
        reconnect.track();
        let feed = wanted.get();
        // A browser has six connections to a host for all its tabs, so hidden ones let go.
        if document().hidden() {
            state.status.set(FeedStatus::Connecting);
            return None;
        }
        let (delivered, timer) = Default::default();
        let listener = FeedListener { route, user, feed, state, reconnect, delivered, timer };
        FeedConnection::open(Rc::new(listener))
    });
}

/// An open stream, which closes when dropped.
struct FeedConnection {
    source: EventSource,
    listener: Rc<FeedListener>,
    _on_message: Closure<dyn Fn(MessageEvent)>,
    _on_error: Closure<dyn Fn()>,
}

impl FeedConnection {
    fn open(listener: Rc<FeedListener>) -> Option<Self> {
        let mut url = routes::url(&format!("/live?place={}", listener.feed.encoded()));
        if let Some(since) = listener.state.resume_at(&listener.feed) {
            url += &format!("&since={since}");
        }
        let source = EventSource::new(&url).ok()?;
        let on_message = Closure::<dyn Fn(MessageEvent)>::new({
            let listener = listener.clone();
            move |event: MessageEvent| {
                listener.receive(&event.data().as_string().unwrap_or_default())
            }
        });
        let on_error = Closure::<dyn Fn()>::new({
            let (listener, source) = (listener.clone(), source.clone());
            move || {
                // The browser's own retry would ask for history from the wrong time.
                source.close();
                listener.ended();
            }
        });
        source.set_onmessage(Some(on_message.as_ref().unchecked_ref()));
        source.set_onerror(Some(on_error.as_ref().unchecked_ref()));
        listener.reconnect_in(LONGEST_SILENCE, true);
        Some(Self { source, listener, _on_message: on_message, _on_error: on_error })
    }
}

impl Drop for FeedConnection {
    fn drop(&mut self) {
        self.source.close();
        self.listener.stop_timer();
    }
}

struct FeedListener {
    /// The whole address, to come back to after a login.
    route: Memo<Route>,
    user: StoredValue<Identity>,
    feed: Route,
    state: PageState,
    reconnect: Trigger,
    delivered: Cell<bool>,
    timer: Cell<Option<TimeoutHandle>>,
}

impl FeedListener {
    fn receive(&self, text: &str) {
        let update = serde_json::from_str(text).ok().as_ref().and_then(router::read_update);
        let update = update.unwrap_or_else(|| {
            let message = "Memdeck was updated since this page was opened. Reload the page.";
            PageUpdate::from(Problem::new(ProblemKind::Internal, message))
        });
        if update.data.as_ref().is_err_and(|problem| leave_if_logged_out(problem, self.route)) {
            return;
        }
        self.delivered.set(true);
        if update.shell.as_ref().is_some_and(|shell| shell.user != *self.user.read_value()) {
            return browser::reload();
        }
        self.reconnect_in(LONGEST_SILENCE, true);
        if let Some(shell) = update.shell.as_ref().filter(|shell| shell.title != document().title())
        {
            document().set_title(&shell.title);
        }
        self.state.show(&self.feed, update);
    }

    /// The server ends streams as a matter of course. Only one that brought nothing is trouble.
    fn ended(&self) {
        if !self.delivered.get() {
            self.state.status.set(FeedStatus::Dropped);
            let route = self.route;
            spawn_local(async move {
                if let Err(problem) = check_login().await {
                    leave_if_logged_out(&problem, route);
                }
            });
        }
        self.reconnect_in(RECONNECT_AFTER, false);
    }

    fn reconnect_in(&self, delay: Duration, as_dropped: bool) {
        self.stop_timer();
        let (status, reconnect) = (self.state.status, self.reconnect);
        let fire = move || {
            if as_dropped {
                status.set(FeedStatus::Dropped);
            }
            reconnect.notify();
        };
        self.timer.set(set_timeout_with_handle(fire, delay).ok());
    }

    fn stop_timer(&self) {
        if let Some(timer) = self.timer.take() {
            timer.clear();
        }
    }
}

fn leave_if_logged_out(problem: &Problem, route: Memo<Route>) -> bool {
    let logged_out = problem.kind == ProblemKind::Unauthenticated;
    if logged_out {
        browser::load(&route.get_untracked().login_href());
    }
    logged_out
}

actions! {
    Caller { .. } =>

    /// Does nothing but fail without a login. A feed cannot see why it was refused; this can.
    "check-login" fn check_login() -> () {
        Ok(())
    }
}
