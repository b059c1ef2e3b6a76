//! The cluster map: the nodes by zone, with their share, fill, health and data in motion.

use super::data::ClusterMap;
use crate::features::{prelude::*, rebalance};

pub fn map(live: Live<ClusterMap>) -> AnyView {
    let zones = live.part(|data| {
        let zones: Vec<_> = data.nodes.iter().map(|node| node.zone.clone()).collect();
        let mut zones = sorted(&zones, |a, b| (a.is_none(), a).cmp(&(b.is_none(), b)));
        zones.dedup();
        zones
    });
    let none = memo(move || zones.read().is_empty());
    let add = group("tools", vec![rebalance::first_buttons(live.map(|map| &map.first_nodes))]);
    let advice = "The map shows each node in its zone, with its share of the keys.";
    let body = any_view! {
        {hidden_if(move || !none.get(), empty_state(Icon::NODE, "No nodes yet", advice, Some(add)))}
        <div class="map" hidden=none>
            {each(zones, |name| name.clone().unwrap_or_default(), move |name| zone(live, name))}
        </div>
    };
    card("Map", Vec::new(), body)
}

fn zone(live: Live<ClusterMap>, name: Option<String>) -> AnyView {
    let title = name.clone().unwrap_or_else(|| "No zone".to_owned());
    let members = live.part(move |data| {
        data.nodes.iter().filter(|node| node.zone == name).cloned().collect::<Vec<_>>()
    });
    let summary = move || {
        let members = members.read();
        let share = format::percent(members.iter().map(|node| node.share).sum());
        format!("{} · {share} of the keys", format::plural(members.len(), "node"))
    };
    let label = title.clone();
    any_view! {
        <div class="zone" role="group" aria-label=label>
            <header><h3>{title}</h3> {small_text(summary)}</header>
            <ul>{each_live(members, |node| node.id.to_string(), move |node| tile(live, node))}</ul>
        </div>
    }
}

/// What a node sends and receives in the running operation.
fn motion(data: &Loaded<ClusterMap>, id: NodeId) -> Option<String> {
    let of_nodes =
        data.operations.iter().filter(|it| it.bucket_action.is_none() && it.restart.is_none());
    let flows = &operation_status::current(of_nodes)?.flows;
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

fn tile(live: Live<ClusterMap>, node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let id = first.id;
    let motion = live.part(move |data| motion(data, id));
    let note = live.part(move |data| {
        let node = node.read();
        let note = node_status::status_text(&node, data.now).or(motion.get());
        let host = node.host.as_ref().map(|host| format!(" · on {}", host.name));
        note.unwrap_or_else(|| format!("Weight {}{}", node.weight, host.unwrap_or_default()))
    });
    let share = gauge(move || node.with(|node| (format::percent(node.share), Some(node.share))));
    any_view! {
        <li
            class=Color::of(&first).class()
            data-down=move || node.with(node_status::is_down).then_some("")
            data-moving=move || motion.read().is_some().then_some("")
        >
            <header>
                <i class="swatch"></i>
                {node_status::link(node)}
                {node_status::state_badge(node)}
            </header>
            <dl>
                <div><dt>"Share"</dt><dd>{share}</dd></div>
                <div><dt>"Fill"</dt><dd>{node_status::memory_gauge(node)}</dd></div>
            </dl>
            <p>{Icon::MOVE.view()} <span>{note}</span> {node_status::difference_mark(node)}</p>
        </li>
    }
}
