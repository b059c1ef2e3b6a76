//! A node's page: its charts, what it says of itself, and its settings.

use memdeck_model::MB;

use super::{capture::capture, data::NodeData, failover, process, removed, slabs::slabs};
use crate::features::{alerts, events, findings, keys, memory, prelude::*, rebalance, restarts};
use crate::widgets::node_status::present;

/// It is built anew when the node is removed.
pub fn page(live: Live<NodeData>) -> AnyView {
    let content = move |_: &str| match live.peek(|data| (data.node.clone(), data.removed.clone())) {
        (Some(first), _) => {
            member(live, live.part(move |data| data.node.as_ref().unwrap_or(&first).clone()))
        }
        (_, removed) => removed.map(|node| removed::page(live, node)).into_any(),
    };
    keyed(live.part(|data| data.node.is_some().to_string()), Box::new(content))
}

fn member(live: Live<NodeData>, node: Memo<Node>) -> AnyView {
    let nodes = live.map(|data| data.node.as_slice());
    let first = node.get_untracked();
    let title = any_view! {
        <i class=format!("swatch {}", Color::of(&first).class())></i>
        <span>{dynamic(move || node.get().name)}</span>
        {node_status::state_badge(node)}
    };
    let summary = text(move || {
        let node = node.read();
        let version = node.facts.version.as_deref().unwrap_or_default();
        let uptime = present(&node, |facts| facts.uptime_seconds).map(format::duration);
        let uptime = uptime.map(|uptime| format!(" · up for {uptime}")).unwrap_or_default();
        let host = node.host.as_ref().map(|host| format!(" on {}", host.name)).unwrap_or_default();
        format!("memcached {version} at {}{host}{uptime}", node.address)
    });
    let of_process = match node_status::managed_settings(&first) {
        Some(_) => vec![
            Button::new("Change memory").opens_on(Manage, node, restarts::change_memory),
            Button::new("Restart").opens_on(Manage, node, restarts::restart),
        ],
        None => vec![Button::new("Set memory limit").opens_on(Manage, node, limit_memory)],
    };
    let actions = vec![
        operation_status::chip(live.map(|data| &data.operations[..])),
        rebalance::node_button(Button::new("Edit"), node, nodes, rebalance::edit),
        of_process.into_any(),
        rebalance::maintenance_button(node, nodes),
        failover::stop_button(node),
        failover::button(node),
        rebalance::node_button(Button::new("Replace"), node, nodes, rebalance::replace),
        rebalance::node_button(Button::new("Remove"), node, nodes, rebalance::remove),
    ];
    let (id, operator) = (first.id, AppContext::current().may(Manage));
    let mut views = vec![("", "Summary"), ("top", "Top keys"), ("slabs", "Slabs")];
    views.extend(operator.then_some(("direct", "Direct clients")));
    views.extend(operator.then_some(("keys", "Unmanaged keys")));
    let content = move |view: &str| match view {
        "top" => {
            any_view! { {keys::top::view(live.map(|data| &data.top_keys))} {operator.then(|| capture(live, id))} }
        }
        "slabs" => slabs(live),
        "direct" => super::direct::view(live, id),
        "keys" => keys::browser(live.map(|data| &data.keys), KeySpace::Guests(id)),
        _ => summary_view(live, node),
    };
    any_view! {
        {page_header(title, summary, actions)}
        {failover::trouble(live, node)}
        {process::trouble(node)}
        {memory::warnings(live.map(|data| &data.memory))}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {tabs(live.route(), views, Box::new(content))}
    }
}

fn summary_view(live: Live<NodeData>, node: Memo<Node>) -> AnyView {
    let wide = vec![process::view(node).into_any(), card("Settings", Vec::new(), settings(live))];
    let findings = findings::in_card(live.map(|data| &data.findings), "");
    let narrow = vec![
        hidden_if(move || live.with(|data| data.findings.is_empty()), findings),
        memory::split(live.map(|data| &data.memory)),
        card("Facts", Vec::new(), node_facts(node)),
        events::about(live.map(|data| &data.events), "node", &node.get_untracked().id.to_string()),
    ];
    any_view! { {charts::explorer(live.map(|data| &data.charts))} {two_stacks(wide, narrow)} }
}

fn node_facts(node: Memo<Node>) -> AnyView {
    let fact = move |read: fn(&Node) -> String| text(move || node.with(read));
    let uptime = fact(|it| or_unknown(present(it, |facts| facts.uptime_seconds), format::duration));
    let limit = fact(|node| match node.memory_limit_mb {
        Some(limit) => format!("{}, kept by Memdeck", format::megabytes(limit)),
        None if node_status::managed_settings(node).is_some() => "Set by its agent".to_owned(),
        None => "The node's own".to_owned(),
    });
    let connections = fact(|node| {
        let open = or_unknown(present(node, |facts| facts.connections), format::count);
        format!("{open} of {}", or_unknown(node.facts.max_connections, format::count))
    });
    let security = fact(|node| {
        let transport = if node.tls { "TLS" } else { "No TLS" };
        format!("{transport}, {} login", if node.login { "a" } else { "no" })
    });
    let mut all = vec![
        ("Version", fact(|node| or_unknown(node.facts.version.clone(), String::from))),
        ("Uptime", uptime),
        ("Memory", node_status::memory_gauge(node)),
        ("Memory limit", limit),
        ("Connections", connections),
        ("Threads", fact(|node| or_unknown(node.facts.threads, format::count))),
        ("Zone", fact(|node| node.zone.clone().unwrap_or_else(|| "None".to_owned()))),
        ("Weight", fact(|node| node.weight.to_string())),
        ("Share of the keys", fact(|node| format::percent(node.share))),
        ("Reached with", security),
    ];
    if let Some(NodeHost { id, name, .. }) = node.get_untracked().host {
        all.push(("Host", any_view! { <a href=routes::host(id).href()>{name}</a> }));
    }
    if node.read_untracked().facts.flash_limit_bytes.is_some() {
        all.insert(3, ("Flash", node_status::flash_gauge(node)));
    }
    facts(all)
}

fn settings(live: Live<NodeData>) -> AnyView {
    let name = |setting: &NodeSetting| setting.name.clone();
    let table = Table {
        noun: "settings",
        rows: live.part(|data| data.settings.clone()),
        id: name,
        columns: vec![
            Column::text("Setting", name).class("mono dense"),
            Column::text("Value", |it: &NodeSetting| it.value.clone()).class("mono dense prose"),
        ],
    };
    let why = "This node does not answer \"stats settings\".";
    table.browsable(name, empty_state(Icon::INFO, "Unknown", why, None))
}

fn limit_memory(node: Node) -> Dialog {
    let limit = node.memory_limit_mb.or(node.facts.limit_bytes.map(|bytes| bytes / MB));
    let field = Field::number("memory_limit_mb", "Memory limit in MB", limit)
        .hint("Left blank, the node returns to its own limit when it next restarts.");
    Dialog::new(format!("Set the memory limit of {}", node.name))
        .text("It takes effect at once, and Memdeck sets it again whenever the node restarts. A limit below what is in use can cost items.")
        .figures(vec![
            ("In use", or_unknown(present(&node, |facts| facts.bytes), format::bytes)),
            ("Limit now", or_unknown(node.facts.limit_bytes, format::bytes)),
        ])
        .field(field)
        .action("Set limit", async move |values| {
            let memory_limit_mb = Some(values.optional_number("memory_limit_mb")?);
            rebalance::actions::change_node(node.id, NodeChange { memory_limit_mb, ..NodeChange::default() }).await?;
            Ok(Followup::done(format!("Saved the memory limit of {}.", node.name)))
        })
}
