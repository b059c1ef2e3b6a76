//! The tables of nodes: in full on their own page, and in short on the overview.

use leptos::prelude::*;
use memdeck_model::{buckets::Activity, nodes::Node, people::Permission::Manage};

use super::{changes, dialogs, import::import, memory, memory_gauge, present, state_badge};
use crate::{
    charts::{Color, Metric, Plot, sparkline},
    format,
    live::Live,
    pages::operations,
    place::Page,
    ui::{Button, Column, Icon, Table, empty_state, page_header},
};

/// A list of more nodes than this has no column for their last minute.
pub const MOST_TRENDS: usize = 50;

fn name(node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let detail = move || {
        let Node { name, address, zone, .. } = node.get();
        let parts: Vec<String> = [Some(address).filter(|address| *address != name), zone]
            .into_iter()
            .flatten()
            .collect();
        parts.join(" · ")
    };
    view! {
        <div class=format!("named {}", Color::of(&first).class())>
            <i class="swatch"></i>
            <a class="subject" href=Page::Node(first.id).href()>{move || node.get().name}</a>
            <small>{detail}</small>
        </div>
    }
    .into_any()
}

fn columns(live: Live) -> Vec<Column<Node>> {
    let latest = move |read: fn(&Activity) -> Option<f64>| {
        move |node: &Node| live.with(|data| read(data.activity_of(node.id)?))
    };
    let trend = move |node: Memo<Node>| {
        sparkline(move || {
            live.with(|data| {
                Plot::by_node(&data.history_by_node, Metric::Ops, &[(&*node.read()).into()])
            })
        })
    };
    let mut columns = vec![
        Column::new("Name", name).by_text(|node| node.name.clone()),
        Column::new("State", state_badge).by_text(|node| node.state.to_string()).class("state"),
    ];
    if live.peek(|data| data.nodes.len() <= MOST_TRENDS) {
        columns.push(Column::new("Last minute", trend).class("trend"));
    }
    columns.extend([
        Column::number("Ops", latest(|it| Some(it.ops_per_second)), format::rate).optional(),
        Column::number("Hit ratio", latest(|it| it.hit_ratio), format::percent).optional(),
        Column::new("Memory", memory_gauge)
            .by_number(|node| Some(memory(node)?.0 as f64))
            .class("wide")
            .optional(),
    ]);
    columns
}

pub fn summary(live: Live) -> AnyView {
    let rows = live.part(|data| data.nodes.clone());
    let left_out = live.part(|data| data.fleet.nodes.saturating_sub(data.nodes.len()));
    view! {
        {Table { noun: "nodes", rows, id: |node| node.id.to_string(), columns: columns(live) }.plain()}
        <p class="nothing" hidden=move || left_out.get() == 0>
            {move || format!("and {} more", left_out.get())}
        </p>
    }
    .into_any()
}

pub fn list(live: Live) -> AnyView {
    let mut columns = columns(live);
    columns.extend([
        Column::number(
            "Items",
            |node: &Node| Some(present(node, |facts| facts.items)? as f64),
            format::number,
        )
        .optional(),
        Column::number("Share", |node: &Node| Some(node.share), format::percent).optional(),
        Column::actions(Manage, move |node: Memo<Node>| {
            vec![
                Button::quiet("Edit")
                    .opens(Manage, move || live.peek(|data| dialogs::edit(node.get(), data))),
                Button::quiet("Remove")
                    .opens(Manage, move || live.peek(|data| changes::remove(node.get(), data))),
            ]
        })
        .optional(),
    ]);
    let rows = live.part(|data| data.nodes.clone());
    let table = Table { noun: "nodes", rows, id: |node| node.id.to_string(), columns };
    let words = |node: &Node| {
        format!(
            "{} {} {} {}",
            node.name,
            node.address,
            node.zone.as_deref().unwrap_or_default(),
            node.state
        )
    };
    let add =
        || Button::add("Add node").opens(Manage, move || live.peek(|data| changes::add(data, "")));
    let advice = "Add a running memcached by its address. Memdeck starts measuring it at once, and leaves the keys already on it alone.";
    let empty = empty_state(Icon::Node, "No nodes yet", advice, Some(add()));
    let summary = format!("The memcached servers of the cluster {}", live.cluster());
    let change = Button::new("Change nodes").opens(Manage, move || live.peek(changes::several));
    let import = Button::new("Import").opens(Manage, move || import(live.cluster()));
    view! {
        {page_header("Nodes".into_any(), summary.into_any(), vec![operations::chip(live), import, change, add()])}
        <section class="card">{table.browsable(words, empty)}</section>
    }
    .into_any()
}
