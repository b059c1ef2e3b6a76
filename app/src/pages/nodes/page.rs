//! A node's page: its charts, what it says of itself, and its settings.

use leptos::prelude::*;
use memdeck_model::{
    keys::KeySpace,
    nodes::{Node, NodeSetting},
    people::Permission::Manage,
};

use super::{
    capture::capture, changes, dialogs, failover, flash_gauge, memory_gauge, present, slabs::slabs,
    state_badge,
};
use crate::{
    charts::{Color, explorer},
    console::Console,
    format::{self, or_unknown},
    live::Live,
    pages::{events, keys, memory, operations, top_keys::top_keys},
    ui::{Button, Column, Icon, Table, card, empty_state, facts, page_header, tabs, text},
};

pub fn page(live: Live, node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let title = view! {
        <i class=format!("swatch {}", Color::of(&first).class())></i>
        <span>{move || node.get().name}</span>
        {state_badge(node)}
    };
    let summary = text(move || {
        let node = node.read();
        let version = node.facts.version.as_deref().unwrap_or_default();
        let uptime = present(&node, |facts| facts.uptime_seconds).map(format::duration);
        let uptime = uptime.map(|uptime| format!(" · up for {uptime}")).unwrap_or_default();
        format!("memcached {version} at {}{uptime}", node.address)
    });
    let actions = vec![
        operations::chip(live),
        Button::new("Edit")
            .opens(Manage, move || live.peek(|data| dialogs::edit(node.get(), data))),
        Button::new("Set memory limit").opens(Manage, move || dialogs::limit_memory(node.get())),
        failover::stop_button(node),
        failover::button(node),
        Button::new("Replace")
            .opens(Manage, move || live.peek(|data| changes::replace(node.get(), data))),
        Button::new("Remove")
            .opens(Manage, move || live.peek(|data| changes::remove(node.get(), data))),
    ];
    let (id, operator) = (first.id, Console::current().may(Manage));
    let mut views = vec![("", "Summary"), ("top", "Top keys"), ("slabs", "Slabs")];
    views.extend(operator.then_some(("keys", "Guest keys")));
    let content = move |view: &str| match view {
        "top" => view! { {top_keys(live)} {operator.then(|| capture(live, id))} }.into_any(),
        "slabs" => slabs(live),
        "keys" => keys::browser(live, KeySpace::Guests(id)),
        _ => summary_view(live, node),
    };
    view! {
        {page_header(title.into_any(), summary, actions)}
        {failover::trouble(live, node)}
        {memory::warnings(live, false)}
        {crate::pages::alerts::silences::notices(live)}
        {tabs(live, views, Box::new(content))}
    }
    .into_any()
}

fn summary_view(live: Live, node: Memo<Node>) -> AnyView {
    view! {
        {explorer(live)}
        <div class="columns uneven">
            {card("Settings", Vec::new(), settings(live))}
            <div class="stack">
                {memory::split(live)}
                {card("Facts", Vec::new(), node_facts(node))}
                {events::about(live, "node", &node.read_untracked().id.to_string())}
            </div>
        </div>
    }
    .into_any()
}

fn node_facts(node: Memo<Node>) -> AnyView {
    let fact = move |read: fn(&Node) -> String| text(move || node.with(read));
    let mut all = vec![
        ("Version", fact(|node| or_unknown(node.facts.version.clone(), String::from))),
        (
            "Uptime",
            fact(|node| or_unknown(present(node, |facts| facts.uptime_seconds), format::duration)),
        ),
        ("Memory", memory_gauge(node)),
        (
            "Memory limit",
            fact(|node| match node.memory_limit_mb {
                Some(limit) => format!("{}, kept by Memdeck", format::megabytes(limit)),
                None => "The node's own".to_owned(),
            }),
        ),
        (
            "Connections",
            fact(|node| {
                let open = or_unknown(present(node, |facts| facts.connections), format::count);
                format!("{open} of {}", or_unknown(node.facts.max_connections, format::count))
            }),
        ),
        ("Threads", fact(|node| or_unknown(node.facts.threads, format::count))),
        ("Zone", fact(|node| node.zone.clone().unwrap_or_else(|| "None".to_owned()))),
        ("Weight", fact(|node| node.weight.to_string())),
        ("Share of the keys", fact(|node| format::percent(node.share))),
        (
            "Reached with",
            fact(|node| {
                let transport = if node.tls { "TLS" } else { "No TLS" };
                format!("{transport}, {} login", if node.login { "a" } else { "no" })
            }),
        ),
    ];
    if node.read_untracked().facts.flash_limit_bytes.is_some() {
        all.insert(3, ("Flash", flash_gauge(node)));
    }
    facts(all)
}

fn settings(live: Live) -> AnyView {
    let table = Table {
        noun: "settings",
        rows: live.part(|data| data.settings.clone().unwrap_or_default()),
        id: |setting| setting.name.clone(),
        columns: vec![
            Column::text("Setting", |setting: &NodeSetting| setting.name.clone())
                .class("mono dense"),
            Column::text("Value", |setting: &NodeSetting| setting.value.clone())
                .class("mono dense prose"),
        ],
    };
    let empty =
        empty_state(Icon::Info, "Unknown", "This node does not answer \"stats settings\".", None);
    table.browsable(|setting| setting.name.clone(), empty)
}
