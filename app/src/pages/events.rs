//! The event log: who changed what, and what happened to nodes.

use leptos::prelude::*;
use memdeck_model::{
    events::{Event, Severity},
    names::{NodeId, OperationId},
};

use crate::{
    console::Console,
    format::{self, Detail},
    live::Live,
    place::Page,
    ui::{
        Choice, Column, Table, Tone, card, cursor_pager, more_link, page_header, search_box,
        select, text,
    },
};

const KINDS: [(&str, &str); 9] = [
    ("", "All kinds"),
    ("node", "Nodes"),
    ("bucket", "Buckets"),
    ("operation", "Operations"),
    ("tenant", "Tenants"),
    ("cluster", "Clusters"),
    ("gateway", "Gateways"),
    ("token", "API tokens"),
    ("user", "Users"),
];

/// An icon for the event's severity, which a screen reader reads out where it means trouble.
fn mark(event: &Event) -> AnyView {
    let (tone, label) = match event.severity {
        Severity::Info => return view! { <span class="mark"></span> }.into_any(),
        Severity::Warning => (Tone::Warning, "Warning"),
        Severity::Error => (Tone::Error, "Error"),
    };
    view! { <span class=format!("mark {}", tone.class()) role="img" aria-label=label>{tone.icon()}</span> }
        .into_any()
}

/// The event's sentence, as a link if its subject has a page.
fn message(event: &Event) -> AnyView {
    let page = match event.kind.split_once('.') {
        Some((_, "removed" | "deleted")) => None,
        Some(("node", _)) => event.subject.parse().ok().map(|id| Page::Node(NodeId(id))),
        Some(("operation", _)) => {
            event.subject.parse().ok().map(|id| Page::Operation(OperationId(id)))
        }
        Some(("bucket", _)) => Some(Page::Bucket(event.subject.clone())),
        _ => None,
    };
    view! { <a class="message" href=page.map(|page| page.path())>{event.message.clone()}</a> }
        .into_any()
}

fn actor(event: &Event) -> String {
    event.actor.clone().unwrap_or_else(|| "Memdeck".to_owned())
}

pub fn page(live: Live) -> AnyView {
    let console = Console::current();
    let events = live.part(|data| data.events.clone());
    let table = Table {
        noun: "events",
        rows: events,
        id: |event| event.id.to_string(),
        columns: vec![
            Column::new("Time", move |event: Memo<Event>| {
                text(move || console.time(event.read().at.timestamp(), Detail::DayAndSecond))
            })
            .class("time"),
            Column::new("Event", |event: Memo<Event>| {
                let event = event.get_untracked();
                view! { <div class="event">{mark(&event)} {message(&event)}</div> }.into_any()
            })
            .class("prose"),
            Column::text("By", actor).optional(),
            Column::text("Kind", |event: &Event| event.kind.clone()).class("mono").optional(),
        ],
    };
    let kinds = KINDS.map(|(value, label)| Choice::new(value, label)).to_vec();
    let choose = Callback::new(move |kind: String| {
        console.amend(|place| place.with("kind", &kind).with("subject", "").with("cursor", ""));
    });
    let kind = select("Kind", kinds.into(), Signal::derive(move || console.param("kind")), choose);
    let summary =
        format!("Changes and incidents in the cluster {} and in Memdeck itself", live.cluster());
    view! {
        {page_header("Events".into_any(), summary.into_any(), Vec::new())}
        <section class="card">
            <div class="toolbar">
                {search_box("Search events".to_owned(), "search")}
                {kind}
                <a hidden=move || console.param("subject").is_empty() href=move || console.href_with("subject", "")>
                    "Showing one subject. Show all"
                </a>
            </div>
            {table.plain()}
            <p class="nothing" hidden=move || !events.read().is_empty()>"No events match."</p>
            {cursor_pager(live.part(|data| data.older.clone()))}
        </section>
    }
    .into_any()
}

/// The few newest events, as a list.
pub fn recent(live: Live) -> AnyView {
    let console = Console::current();
    let events = live.part(|data| data.events.clone());
    let entry = move |event: Event| {
        let at = event.at.timestamp();
        view! {
            <li class="event">
                {mark(&event)}
                <div>
                    {message(&event)}
                    <small title=move || console.time(at, Detail::DayAndSecond)>
                        {actor(&event)} " · " {move || live.with(|data| format::ago(at, data.now))}
                    </small>
                </div>
            </li>
        }
    };
    view! {
        <ol class="events"><For each=move || events.get() key=|event| event.id children=entry /></ol>
        <p class="nothing" hidden=move || !events.read().is_empty()>"Nothing has happened yet."</p>
    }
    .into_any()
}

/// A card with the newest events of one node or bucket.
pub fn about(live: Live, kind: &str, subject: &str) -> AnyView {
    let all = Page::Events.within(&live.cluster()).with("kind", kind).with("subject", subject);
    card("Recent events", vec![more_link("All events", &all)], recent(live))
}
