//! The tables of nodes: in full on their own page, and in short on the overview.

use super::data::{MOST_TRENDS, NodeList, NodesData};
use crate::charts::{Plot, sparkline};
use crate::features::{prelude::*, rebalance};
use crate::widgets::node_status::{present, state_badge};

fn name(node: Memo<Node>) -> AnyView {
    let first = node.get_untracked();
    let detail = move || {
        let Node { name, address, zone, host, .. } = node.get();
        details(&[Some(address).filter(|address| *address != name), zone, host.map(|it| it.name)])
    };
    any_view! {
        <div class=format!("named {}", Color::of(&first).class())>
            <i class="swatch"></i> {node_status::link(node)} {small_text(detail)}
        </div>
    }
}

fn state(node: Memo<Node>) -> AnyView {
    group("titled", vec![state_badge(node), node_status::difference_mark(node)])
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

fn table(live: Live<NodeList>, columns: Vec<Column<Node>>) -> Table<Node> {
    let rows = live.part(|data| data.nodes.clone());
    Table { noun: "nodes", rows, id: |node| node.id.to_string(), columns }
}

pub fn summary(live: Live<NodeList>, all: Memo<usize>) -> AnyView {
    let left_out = live.part(move |data| all.get().saturating_sub(data.nodes.len()));
    let more = text(move || format!("and {} more", left_out.get()));
    let more = empty_note_if(derived(move || left_out.get() > 0), more);
    any_view! { {table(live, columns(live)).plain()} {more} }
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
            vec![
                rebalance::node_button(Button::quiet("Edit"), node, nodes, rebalance::edit),
                rebalance::node_button(Button::quiet("Remove"), node, nodes, rebalance::remove),
            ]
        })
        .optional(),
    ]);
    let words = |node: &Node| {
        let zone = node.zone.as_deref().unwrap_or_default();
        let host = node.host.as_ref().map_or("", |host| &host.name);
        let differs = if node.differences.is_empty() { "" } else { "differs" };
        let (name, address, shown) = (&node.name, &node.address, node_status::state(node).1);
        format!("{name} {address} {zone} {host} {} {shown} {differs}", node.state)
    };
    let first = group("tools", vec![rebalance::first_buttons(page.map(|data| &data.first_nodes))]);
    let advice = "Have Memdeck start memcached on one of your hosts, or add a running one by its address. The keys already on it are left alone.";
    let empty = empty_state(Icon::NODE, "No nodes yet", advice, Some(first));
    let summary = format!("The memcached servers of the cluster {}", live.cluster());
    let running = operation_status::chip(page.map(|data| &data.operations[..]));
    let import = Button::new("Import").opens(Manage, move || rebalance::import(live.cluster()));
    let actions =
        vec![running, import, rebalance::change_button(nodes), rebalance::add_button(nodes)];
    list_page("Nodes", &summary, actions, table(live, columns).browsable(words, empty))
}
