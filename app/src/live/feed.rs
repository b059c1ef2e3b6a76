//! The browser's end of the live feed: one stream of server-sent frames for the visible page.

use std::{cell::Cell, rc::Rc, time::Duration};

use leptos::{prelude::*, task::spawn_local};
use memdeck_model::{
    people::Identity,
    problem::{Problem, ProblemKind},
};
use wasm_bindgen::{JsCast, closure::Closure};
use web_sys::{EventSource, MessageEvent};

use super::{
    Frame,
    stage::{Contact, Stage},
};
use crate::{
    actions, browser,
    console::Console,
    place::{self, Place},
};

const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// The server sends something well within this, even while Postgres hangs.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// Keeps `stage` supplied with frames for the console's place, wherever that moves.
pub fn follow(console: Console, stage: Stage) {
    let Console { place, user, .. } = console;
    let wanted = Memo::new(move |_| place.with(Place::for_feed));
    let reconnect = Trigger::new();
    Effect::new(move || {
        window_event_listener_untyped("visibilitychange", move |_| reconnect.notify());
    });
    Effect::new(move |previous: Option<Option<Connection>>| {
        drop(previous);
        reconnect.track();
        let feed = wanted.get();
        // A browser has six connections to a host for all its tabs, so hidden ones let go.
        if document().hidden() {
            stage.contact.set(Contact::Connecting);
            return None;
        }
        Connection::open(Rc::new(Listener {
            place,
            user,
            feed,
            stage,
            reconnect,
            delivered: Cell::new(false),
            timer: Cell::new(None),
        }))
    });
}

/// An open stream, which closes when dropped.
struct Connection {
    source: EventSource,
    listener: Rc<Listener>,
    _on_message: Closure<dyn Fn(MessageEvent)>,
    _on_error: Closure<dyn Fn()>,
}

impl Connection {
    fn open(listener: Rc<Listener>) -> Option<Self> {
        let mut url = place::url(&format!("/live?place={}", listener.feed.encoded()));
        if let Some(since) = listener.stage.resume_at(&listener.feed) {
            url += &format!("&since={since}");
        }
        let source = EventSource::new(&url).ok()?;
        let on_message = Closure::<dyn Fn(MessageEvent)>::new({
            let listener = listener.clone();
            move |message: MessageEvent| {
                listener.receive(&message.data().as_string().unwrap_or_default());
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

impl Drop for Connection {
    fn drop(&mut self) {
        self.source.close();
        self.listener.stop_timer();
    }
}

struct Listener {
    /// The whole address, to come back to after a login.
    place: Memo<Place>,
    user: StoredValue<Identity>,
    feed: Place,
    stage: Stage,
    reconnect: Trigger,
    delivered: Cell<bool>,
    timer: Cell<Option<TimeoutHandle>>,
}

impl Listener {
    fn receive(&self, text: &str) {
        let frame = serde_json::from_str(text).unwrap_or_else(|_| {
            let message = "Memdeck was updated since this page was opened. Reload the page.";
            Frame::from(Problem::new(ProblemKind::Internal, message))
        });
        if frame.data.as_ref().is_err_and(|problem| leave_if_logged_out(problem, self.place)) {
            return;
        }
        self.delivered.set(true);
        if frame.shell.as_ref().is_some_and(|shell| shell.user != *self.user.read_value()) {
            return browser::reload();
        }
        self.reconnect_in(LONGEST_SILENCE, true);
        let title = frame.title(&self.feed.page);
        if document().title() != title {
            document().set_title(&title);
        }
        self.stage.show(&self.feed, frame);
    }

    /// The server ends streams as a matter of course. Only one that brought nothing is trouble.
    fn ended(&self) {
        if !self.delivered.get() {
            self.stage.contact.set(Contact::Dropped);
            let place = self.place;
            spawn_local(async move {
                if let Err(failure) = actions::check_login().await {
                    leave_if_logged_out(&failure.0, place);
                }
            });
        }
        self.reconnect_in(RECONNECT_AFTER, false);
    }

    fn reconnect_in(&self, delay: Duration, as_dropped: bool) {
        self.stop_timer();
        let (contact, reconnect) = (self.stage.contact, self.reconnect);
        let fire = move || {
            if as_dropped {
                contact.set(Contact::Dropped);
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

fn leave_if_logged_out(problem: &Problem, place: Memo<Place>) -> bool {
    let logged_out = problem.kind == ProblemKind::Unauthenticated;
    if logged_out {
        browser::load(&place.get_untracked().login_href());
    }
    logged_out
}
