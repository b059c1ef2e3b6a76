//! The tables of nodes: in full on their own page, and in short on the overview.

use super::data::{MOST_TRENDS, NodeList, NodesData};
use crate::charts::{Plot, sparkline};
use crate::features::{prelude::*, rebalance};
use crate::widgets::node_status::{present, state_badge};

fn name(node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let detail = move || {
        let Node { name, address, zone, host, .. } = node.get();
        let parts =
            [Some(address).filter(|address| *address != name), zone, host.map(|it| it.name)];
        parts.into_iter().flatten().collect::<Vec<String>>().join(" · ")
    };
    any_view! {
        <div class=format!("named {}", Color::of(&first).class())>
            <i class="swatch"></i>
            <a class="subject" href=routes::node(first.id).href()>{dynamic(move || node.get().name)}</a>
            <small>{dynamic(detail)}</small>
        </div>
    }
}

fn state(node: Memo<Node>) -> AnyView {
    any_view! { <div class="titled">{state_badge(node)} {node_status::difference_mark(node)}</div> }
}

fn columns(live: Live<NodeList>) -> Vec<Column<Node>> {
    let latest = move |read: fn(&Activity) -> Option<f64>| {
        move |node: &Node| live.with(|data| read(data.activity_of(node.id)?))
    };
    let trend = move |node: Memo<Node>| {
        sparkline(move || {
            live.with(|data| Plot::by_node(&data.trends, Metric::Ops, &[(&*node.read()).into()]))
        })
    };
    let mut columns = vec![
        Column::new("Name", name).by_text(|node| node.name.clone()),
        Column::new("State", state)
            .by_text(|node| node_status::state(node).1.to_owned())
            .class("state"),
    ];
    if live.peek(|data| data.nodes.len() <= MOST_TRENDS) {
        columns.push(Column::new("Last minute", trend).class("trend"));
    }
    columns.extend([
        Column::number("Ops", latest(|it| Some(it.ops_per_second)), format::rate).optional(),
        Column::number("Hit ratio", latest(|it| it.hit_ratio), format::percent).optional(),
        Column::new("Memory", node_status::memory_gauge)
            .by_number(|node| Some(node_status::memory(node)?.0 as f64))
            .class("wide")
            .optional(),
    ]);
    columns
}

pub fn summary(live: Live<NodeList>, all: Memo<usize>) -> AnyView {
    let rows = live.part(|data| data.nodes.clone());
    let left_out = live.part(move |data| all.get().saturating_sub(data.nodes.len()));
    any_view! {
        {Table { noun: "nodes", rows, id: |node| node.id.to_string(), columns: columns(live) }.plain()}
        <p class="nothing" hidden=move || left_out.get() == 0>
            {dynamic(move || format!("and {} more", left_out.get()))}
        </p>
    }
}

pub fn page(page: Live<NodesData>) -> AnyView {
    let live = page.map(|data| &data.list);
    let nodes = live.map(|list| &list.nodes[..]);
    let items = |node: &Node| Some(present(node, |facts| facts.items)? as f64);
    let mut columns = columns(live);
    columns.extend([
        Column::number("Items", items, format::number).optional(),
        Column::number("Share", |node: &Node| Some(node.share), format::percent).optional(),
        Column::actions(Manage, move |node: Memo<Node>| {
            let button = |label, dialog: fn(Node, &Loaded<[Node]>) -> Dialog| {
                Button::quiet(label).opens(Manage, move || nodes.peek(|it| dialog(node.get(), it)))
            };
            vec![button("Edit", rebalance::edit), button("Remove", rebalance::remove)]
        })
        .optional(),
    ]);
    let rows = live.part(|data| data.nodes.clone());
    let table = Table { noun: "nodes", rows, id: |node| node.id.to_string(), columns };
    let words = |node: &Node| {
        let zone = node.zone.as_deref().unwrap_or_default();
        let host = node.host.as_ref().map_or("", |host| &host.name);
        let differs = if node.differences.is_empty() { "" } else { "differs" };
        let (name, address, shown) = (&node.name, &node.address, node_status::state(node).1);
        format!("{name} {address} {zone} {host} {} {shown} {differs}", node.state)
    };
    let first = rebalance::first_buttons(page.map(|data| &data.first_nodes));
    let advice = "Have Memdeck start memcached on one of your hosts, or add a running one by its address. The keys already on it are left alone.";
    let empty = empty_state(
        Icon::NODE,
        "No nodes yet",
        advice,
        Some(any_view! { <div class="tools">{first}</div> }),
    );
    let summary = format!("The memcached servers of the cluster {}", live.cluster());
    let change = rebalance::change_button(nodes);
    let import = Button::new("Import").opens(Manage, move || rebalance::import(live.cluster()));
    any_view! {
        {page_header("Nodes".into_any(), summary.into_any(), vec![operation_status::chip(page.map(|data| &data.operations[..])), import, change, rebalance::add_button(nodes)])}
        {untitled_card(table.browsable(words, empty))}
    }
}
