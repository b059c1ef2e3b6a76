//! Explain: why the hit ratio fell in the time that a chart shows.
//!
//! The answer is asked for once, and not with each update: it is costly, and must not change while
//! it is read.

use leptos::task::spawn_local;
use memdeck_model::misses::{Explanation, MissCause, NewMisses};

use super::data::ChartData;
#[cfg(feature = "ssr")]
use super::load::{subject, window};
use crate::browser::{self, IN_BROWSER};
use crate::{action::actions, live::Live, prelude::*, widgets::*};

const EVIDENCE: [(&str, &str); 3] =
    [("Family", "key dense"), ("Cause", "dense cause"), ("Of the new misses", "share")];

actions! {
    Caller { control, actor, .. } =>

    /// `place` is a page's path and query, which say whose hit ratio it is and of which time.
    "explain" fn explain_place(place: String) -> Explanation {
        let route = Route::parse(&place);
        let mut subject: Subject = subject(&route, route.get("cluster").unwrap_or(DEFAULT_NAME));
        if let Subject::Node(id) = subject
            && let Some(node) = control.analytics.removed_node(&actor, id).await?
        {
            subject = Subject::Cluster(node.cluster);
        }
        control.misses.explain(&actor, &subject, window(&route, None)).await
    }
}

/// It stops a chart that follows the clock, so that chart, answer and URL stay of one time.
pub fn explain_button(live: Live<ChartData>, offered: Signal<bool>) -> AnyView {
    let app = AppContext::current();
    let button = Button::new("Explain").does(move || {
        let route: Route = app.route.get_untracked();
        let until: i64 = route.time("until").unwrap_or(live.now());
        app.shift(&route.with("until", &until.to_string()).with("explain", "1"));
    });
    any_view! {
        <div class="ask" hidden=move || !offered.get()>
            {button}
            <small>"Why did the hit ratio fall in the time shown? Drag across the chart to select a stretch."</small>
        </div>
    }
}

/// The answer, for as long as the URL asks for one. It follows the chart's subject and time.
pub fn explanation(live: Live<ChartData>) -> AnyView {
    let (app, cluster) = (AppContext::current(), live.cluster());
    let place = memo(move || {
        let route = app.route.read();
        let copy = |place: Route, name: &str| place.with(name, route.get(name).unwrap_or_default());
        let place = ["bucket", "node", "range", "until"].into_iter().fold(route.page(), copy);
        route.get("explain").map_or(String::new(), |_| place.with("cluster", &cluster).unprefixed())
    });
    let panel = move |place: &str| (!place.is_empty()).then(|| panel(live, place)).into_any();
    any_view! { <div aria-live="polite">{keyed(place, Box::new(panel))}</div> }
}

fn panel(live: Live<ChartData>, place: &str) -> AnyView {
    let app = AppContext::current();
    let found = RwSignal::new(None::<Result<Explanation, Problem>>);
    let place = StoredValue::new(place.to_owned());
    let ask = move || {
        let place: String = place.get_value();
        spawn_local(async move {
            if found.try_set(Some(explain_place(place).await)).is_none() {
                request_animation_frame(|| browser::bring_into_view(".explanation"));
            }
        });
    };
    if IN_BROWSER {
        ask();
    }
    let body = move || match found.get() {
        None => muted("Looking into this time…"),
        Some(Ok(explanation)) => untrack(|| answer(live, explanation)),
        Some(Err(Problem { message, .. })) => {
            callout(Tone::Error, message.into_any(), Some(Button::new("Try again").does(ask)))
        }
    };
    let close = Button::icon(Icon::CLOSE, "Close the explanation").does(move || {
        browser::focus(".plot");
        app.shift(&app.route.get_untracked().with("explain", ""));
    });
    any_view! {
        <section class="explanation" aria-label="Explanation">
            <div class="answer">{dynamic(body)}</div>
            {close}
        </section>
    }
}

fn answer(live: Live<ChartData>, explanation: Explanation) -> AnyView {
    let app = AppContext::current();
    let (from, to) = (explanation.from.timestamp(), explanation.to.timestamp());
    let Explanation { summary, cause, bucket, advice, fell_at, evidence, events, .. } = explanation;
    let tone = if cause.is_some() { Tone::Warning } else { Tone::Neutral };
    let links = bucket.map(|name| {
        let tab = |label: &str, view: &str| {
            let route =
                routes::bucket(name.clone()).at_time_of(&app.route.read()).with("view", view);
            link_button(label, &route.clone().between(from, to).unwrap_or(route))
        };
        let mut links: Vec<AnyView> = Vec::new();
        // That tab has them below.
        if app.route.read().view() != "misses" {
            links.push(tab(&format!("See the families of {name}"), "misses"));
        }
        if cause == Some(MissCause::EvictedByQuota) {
            links.push(tab("See its sizing", "sizing"));
        }
        group("tools", links)
    });
    let part = |title: &'static str, body: AnyView| any_view! { <div><h3>{title}</h3>{body}</div> };
    let mut parts: Vec<AnyView> = Vec::new();
    if !evidence.is_empty() {
        let rows: Vec<TextRow> = evidence.iter().map(evidence_row).collect();
        parts.push(part("Evidence", TextTable::fixed("new misses", &EVIDENCE, rows).plain()));
    }
    if let Some(advice) = advice {
        let advice = part("What to do", any_view! { <p>{advice}</p> {links} });
        parts.push(group("stack", vec![advice, part("Events of that time", event_list(events))]));
    }
    let scope: &str = match live.peek(|data| data.of_buckets) {
        true => "",
        false => {
            " It covers the traffic of the cluster's buckets, on all nodes, and not that of direct clients."
        }
    };
    let basis = small_text(move || {
        let period: String = app.period(from, to);
        format!("Of {period}. Shares are estimated from a sample of the keys.{scope}")
    });
    any_view! {
        <div class=format!("summary {}", tone.class())>
            {tone.icon()}
            <p>{sentence(summary, fell_at.map_or(to, |at| at.timestamp()))}</p>
        </div>
        {group("parts", parts)} {basis}
    }
}

fn evidence_row(NewMisses { bucket, family, cause, share }: &NewMisses) -> TextRow {
    TextRow::new(format!("{bucket} {cause} {family}"))
        .cell(Cell::named(family, None, bucket))
        .cell(cause.label())
        .cell(Cell::Gauge(format::percent(*share), *share))
}

fn event_list(events: Vec<AuditEvent>) -> AnyView {
    if events.is_empty() {
        return muted("Nothing was logged about the bucket or its nodes.");
    }
    let app = AppContext::current();
    let entry = |AuditEvent { at, message, .. }: AuditEvent| {
        let time = text(move || app.time(at.timestamp(), Detail::DayAndSecond));
        any_view! { <li><time>{time}</time>{message}</li> }
    };
    any_view! { <ol>{events.into_iter().map(entry).collect::<Vec<AnyView>>()}</ol> }
}
