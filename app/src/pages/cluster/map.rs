//! The cluster map: the nodes by zone, with their share, fill, health and data in motion.

use leptos::prelude::*;
use memdeck_model::{
    names::NodeId,
    nodes::{Node, NodeState},
    operations::Flow,
    people::Permission::Manage,
};

use crate::{
    charts::Color,
    format,
    live::{Data, Live},
    pages::{nodes, operations},
    place::Page,
    ui::{Button, Icon, card, empty_state, gauge},
};

pub fn map(live: Live) -> AnyView {
    let zones = live.part(|data| {
        let mut zones: Vec<_> = data.nodes.iter().map(|node| node.zone.clone()).collect();
        zones.sort_by_key(|zone| (zone.is_none(), zone.clone()));
        zones.dedup();
        zones
    });
    let none = Memo::new(move |_| zones.read().is_empty());
    let add = Button::add("Add node").opens(Manage, move || live.peek(|data| nodes::add(data, "")));
    let advice = "The map shows each node in its zone, with its share of the keys.";
    let body = view! {
        <div hidden=move || !none.get()>{empty_state(Icon::Node, "No nodes yet", advice, Some(add))}</div>
        <div class="map" hidden=none>
            <For each=move || zones.get() key=Option::clone children=move |name| zone(live, name) />
        </div>
    };
    card("Map", Vec::new(), body.into_any())
}

fn zone(live: Live, name: Option<String>) -> AnyView {
    let title = name.clone().unwrap_or_else(|| "No zone".to_owned());
    let members = live.part(move |data| {
        data.nodes.iter().filter(|node| node.zone == name).cloned().collect::<Vec<_>>()
    });
    let summary = move || {
        let members = members.read();
        let share = format::percent(members.iter().map(|node| node.share).sum());
        format!("{} · {share} of the keys", format::plural(members.len(), "node"))
    };
    let member = move |first: Node| {
        let node = Memo::new(move |_| {
            members.read().iter().find(|node| node.id == first.id).unwrap_or(&first).clone()
        });
        tile(live, node)
    };
    let label = title.clone();
    view! {
        <div class="zone" role="group" aria-label=label>
            <header><h3>{title}</h3> <small>{summary}</small></header>
            <ul><For each=move || members.get() key=|node| node.id children=member /></ul>
        </div>
    }
    .into_any()
}

/// What a node sends and receives in the running operation.
fn motion(data: &Data, id: NodeId) -> Option<String> {
    let flows = &operations::current(data)?.flows;
    let total = |side: fn(&Flow) -> NodeId| {
        let share: f64 = flows.iter().filter(|flow| side(flow) == id).map(|flow| flow.share).sum();
        (share > 0.0).then(|| format::percent(share))
    };
    match (total(|flow| flow.from), total(|flow| flow.to)) {
        (Some(out), Some(received)) => Some(format!("Sending {out}, receiving {received}")),
        (Some(out), None) => Some(format!("Sending {out} of the data")),
        (None, Some(received)) => Some(format!("Receiving {received} of the data")),
        (None, None) => None,
    }
}

fn tile(live: Live, node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let id = first.id;
    let motion = live.part(move |data| motion(data, id));
    let note = live.part(move |data| {
        let node = node.read();
        let note = nodes::standing(&node, data.now).or(motion.get());
        note.unwrap_or_else(|| format!("Weight {}", node.weight))
    });
    let share = gauge(move || node.with(|node| (format::percent(node.share), Some(node.share))));
    view! {
        <li
            class=Color::of(&first).class()
            data-down=move || (node.read().state == NodeState::Down).then_some("")
            data-moving=move || motion.read().is_some().then_some("")
        >
            <header>
                <i class="swatch"></i>
                <a class="subject" href=Page::Node(id).href()>{move || node.get().name}</a>
                {nodes::state_badge(node)}
            </header>
            <dl>
                <div><dt>"Share"</dt><dd>{share}</dd></div>
                <div><dt>"Fill"</dt><dd>{nodes::memory_gauge(node)}</dd></div>
            </dl>
            <p>{Icon::Move.view()} <span>{note}</span></p>
        </li>
    }
    .into_any()
}
