//! What all pages share for as long as the tab lives: the address, the dialog and the notice.

use std::time::Duration;

use chrono::{DateTime, Utc};
use leptos_router::{NavigateOptions, hooks::use_navigate};
use web_sys::HtmlDialogElement;

use super::dialog::{Dialog, Followup, Notice};
use super::layout::Tone;
use crate::{browser, live::Installation, prelude::*};

/// How long a notice of success stays. A warning stays until it is dismissed.
const NOTICE_TIME: Duration = Duration::from_secs(6);

/// The handle to the running console.
#[derive(Clone, Copy)]
pub struct AppContext {
    pub installation: StoredValue<Installation>,
    /// When their role changes, the page is loaded afresh.
    pub user: StoredValue<Identity>,
    /// What the address bar says.
    pub route: Memo<Route>,
    /// False on the server, and in the browser until the page responds to input.
    pub hydrated: RwSignal<bool>,
    /// The open dialog and its serial number. It lives here, outside the page, so that no live
    /// update can reset a form or take away a secret that is shown once.
    pub dialog: RwSignal<Option<(u32, Dialog)>>,
    pub notice: RwSignal<Option<Notice>>,
    /// The step of the page's history at which every chart is read.
    pub cursor: RwSignal<Option<usize>>,
    /// Whether times are written in UTC, and not by the reader's clock.
    utc: Memo<bool>,
    notice_timer: StoredValue<Option<TimeoutHandle>>,
    navigate: Callback<(String, NavigateOptions)>,
}

impl AppContext {
    pub fn provide(installation: Installation, user: Identity, route: Memo<Route>) -> Self {
        let navigate = use_navigate();
        let hydrated = RwSignal::new(false);
        let app = Self {
            installation: StoredValue::new(installation),
            user: StoredValue::new(user),
            route,
            hydrated,
            cursor: RwSignal::new(None),
            utc: memo(move || !hydrated.get() || route.read().get("tz") == Some("utc")),
            dialog: RwSignal::new(None),
            notice: RwSignal::new(None),
            notice_timer: StoredValue::new(None),
            navigate: Callback::new(move |(href, options): (String, _)| navigate(&href, options)),
        };
        Effect::new(move || app.hydrated.set(true));
        provide_context(app);
        app
    }

    pub fn current() -> Self {
        expect_context()
    }

    /// Whether to offer what needs `permission`. The control plane decides for itself.
    pub fn may(self, permission: Permission) -> bool {
        self.user.read_value().role.may(permission)
    }

    pub fn home(self) -> Route {
        routes::home(self.user.read_value().role)
    }

    /// Where the reader reaches the console, with no slash at the end.
    pub fn url(self) -> String {
        if self.hydrated.get() { browser::console_url() } else { "URL".to_owned() }
    }

    pub fn go(self, route: &Route) {
        self.navigate.run((route.href(), NavigateOptions::default()));
    }

    /// Goes to another view of the same page, without scrolling.
    pub fn shift(self, route: &Route) {
        self.navigate.run((route.href(), NavigateOptions { scroll: false, ..Default::default() }));
    }

    /// Changes the address in place, with no new entry in the history.
    pub fn amend(self, change: impl FnOnce(Route) -> Route) {
        let options = NavigateOptions { replace: true, scroll: false, ..Default::default() };
        self.navigate.run((change(self.route.get_untracked()).href(), options));
    }

    /// A query parameter, or the empty text.
    pub fn param(self, name: &str) -> String {
        self.route.with(|route| route.get(name).unwrap_or_default().to_owned())
    }

    /// The address of this page with one parameter changed.
    pub fn href_with(self, name: &str, value: &str) -> String {
        self.route.get().with(name, value).href()
    }

    pub fn open(self, dialog: Dialog) {
        self.dialog.update(|open| {
            let serial = open.as_ref().map_or(0, |(serial, _)| serial + 1);
            *open = Some((serial, dialog));
        });
    }

    pub fn close_dialog(self) {
        // Closing it natively hands the focus back to the button that opened it.
        if let Some(dialog) = browser::find::<HtmlDialogElement>("dialog") {
            dialog.close();
        }
        self.dialog.set(None);
    }

    /// Does what an action has asked for.
    pub(super) fn follow(self, followup: Followup) {
        if let Some(next) = followup.next {
            self.open(next);
        }
        if let Some(notice) = followup.notice {
            self.announce(notice);
        }
        if let Some(route) = followup.route {
            self.go(&route);
        }
    }

    pub fn announce(self, notice: Notice) {
        if let Some(timer) = self.notice_timer.get_value() {
            timer.clear();
        }
        if notice.tone == Tone::Good {
            let timer = set_timeout_with_handle(move || self.notice.set(None), NOTICE_TIME);
            self.notice_timer.set_value(timer.ok());
        }
        self.notice.set(Some(notice));
    }

    /// Seconds to add to the Unix time `at` for the reader's clock. The server renders UTC.
    pub fn zone_offset(self, at: i64) -> i64 {
        if self.utc.get() { 0 } else { browser::zone_offset(at) }
    }

    /// A day of another year has that year.
    pub fn time(self, at: i64, detail: Detail) -> String {
        #[cfg(feature = "ssr")]
        let now = Utc::now().timestamp();
        #[cfg(not(feature = "ssr"))]
        let now = (web_sys::js_sys::Date::now() / 1000.0) as i64;
        let offset = self.zone_offset(at);
        format::clock_seen_at(now + offset, at + offset, detail)
    }

    /// The time between two Unix times.
    pub fn period(self, from: i64, until: i64) -> String {
        let (first, last) = match until - from {
            ..3600 => (Detail::DayAndSecond, Detail::Second),
            _ => (Detail::to_show(from), Detail::to_show(until)),
        };
        format!("{} – {}", self.time(from, first), self.time(until, last))
    }

    /// The reverse of [`Self::time`], for what was typed in the input `field`.
    pub fn unix_time(self, field: &str, typed: &str) -> Result<i64, Problem> {
        let local = format!("{typed}:00Z").parse::<DateTime<Utc>>().ok().map(|at| at.timestamp());
        let offset = |at: i64| untrack(|| self.zone_offset(at));
        // The second look finds the offset on the right side of a change of the clocks.
        let at = local.map(|local| local - offset(local - offset(local)));
        at.filter(|at| *at >= 0)
            .ok_or_else(|| Problem::invalid(field, "Enter a time between 1970 and 9999."))
    }
}
