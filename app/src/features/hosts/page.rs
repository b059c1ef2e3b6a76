//! A host's page: its charts and findings, its nodes, and the other memcached processes on it.

use memdeck_model::agent_link::FoundProcess;

use super::{data::HostData, dialogs, figures};
use crate::features::{alerts, events, findings, prelude::*, rebalance};

pub fn page(live: Live<HostData>) -> AnyView {
    let host = live.part(|data| data.host.clone());
    let id: HostId = host.read_untracked().id;
    let title = any_view! { <span>{text(move || host.read().name.clone())}</span> {figures::state_badge(host)} };
    let summary = text(move || {
        let host = host.read();
        let memory: String = or_unknown(host.facts.memory_bytes, format::bytes);
        let own = if host.embedded { " · its agent is built into a control server" } else { "" };
        format!("Host with {memory} of memory · {}{own}", format::plural(host.nodes.len(), "node"))
    });
    let mut actions = dialogs::leave_buttons(host, Button::new);
    actions.push(rebalance::add_node_button(Button::add, live, Some(id)));
    let advice = "Swapping, memory that is promised twice and a full link show up here.";
    let wide = vec![
        card("Nodes", Vec::new(), nodes(live)),
        card("Other memcached processes", Vec::new(), found(live)),
        findings::in_card(live.map(|data| &data.findings), advice),
    ];
    let events = events::about(live.map(|data| &data.events), "host", &id.to_string());
    any_view! {
        {page_header(title, summary, actions)}
        {live_callout(move || live.with(|data| trouble(&data.host, data.now)))}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {charts::explorer(live.map(|data| &data.charts))}
        {two_stacks(wide, vec![card("Facts", Vec::new(), host_facts(host)), events])}
    }
}

fn trouble(host: &Host, now: i64) -> Option<(Tone, String)> {
    let last_call = or_unknown(host.last_contact_at, |at| format::ago(at.timestamp(), now));
    Some(match host.state {
        HostState::Online => (Tone::Warning, host.facts.problem.clone()?),
        HostState::Offline => (
            Tone::Warning,
            format!("Its agent last called {last_call}. Its nodes run on without it. Check that memdeck agent runs there."),
        ),
        HostState::Revoked => (
            Tone::Neutral,
            "Its agent's credential was revoked. Its nodes run on. To have it join again, start the agent with a new token from “Add host”.".to_owned(),
        ),
    })
}

fn nodes(live: Live<HostData>) -> AnyView {
    const COLUMNS: [(&str, &str); 4] =
        [("Node", ""), ("State", "state"), ("Memory", "number optional"), ("Resident", "number")];
    let rows = |data: &Loaded<HostData>| {
        let row = |hosted: &HostedNode| {
            let (tone, label) =
                node_status::state(data.nodes.iter().find(|it| it.id == hosted.id)?);
            let run_by = if hosted.managed { "managed" } else { "not managed" };
            let address = (hosted.address != hosted.name).then(|| hosted.address.clone());
            let note = details(&[address, Some(hosted.cluster.clone()), Some(run_by.to_owned())]);
            let row = TextRow::new(hosted.id)
                .cell(Cell::named(&hosted.name, Some(routes::node(hosted.id).href()), note))
                .cell(Cell::state(tone, label, ""))
                .cell(or_unknown(hosted.memory_limit_bytes, format::bytes));
            Some(row.cell(or_unknown(hosted.resident_bytes, format::bytes)))
        };
        data.host.nodes.iter().filter_map(row).collect()
    };
    TextTable::new(live, "nodes", &COLUMNS, rows)
        .or_say("No node runs here. “Add node” starts one.")
}

fn found(live: Live<HostData>) -> AnyView {
    const COLUMNS: [(&str, &str); 3] =
        [("Address", ""), ("Memory", "number"), ("Resident", "number")];
    let row = |process: &FoundProcess, _| {
        let address: &str = process.address.as_deref().unwrap_or("Unknown");
        TextRow::new(process.pid)
            .cell(Cell::named(address, None, format!("Process {}", process.pid)))
            .cell(or_unknown(process.memory_limit_bytes, format::bytes))
            .cell(or_unknown(process.resident_bytes, format::bytes))
    };
    let processes = live.map(|data| &data.host.found);
    let add = move |pid: i64| {
        let dialog = move || {
            let address = processes
                .peek(|all| all.iter().find(|it| i64::from(it.pid) == pid)?.address.clone());
            rebalance::add_at(live, &address.unwrap_or_default())
        };
        vec![Button::quiet("Add as node").opens(Manage, dialog)]
    };
    let table =
        TextTable::list(processes, "other memcached processes", &COLUMNS, row).actions(Manage, add);
    any_view! {
        {table.or_say("Its agent reports no other memcached.")}
        {footnote("One that you add stays yours to run: the agent neither restarts nor stops it.")}
    }
}

fn host_facts(host: Memo<Host>) -> AnyView {
    let link =
        |it: &Host| or_unknown(it.facts.link_bytes_per_second, |it| bytes_per_second(it as f64));
    let fact = move |read: fn(&Host) -> String| text(move || host.with(read));
    facts(vec![
        ("Memory promised", figures::promised_gauge(host)),
        ("Room for nodes", fact(|it| or_unknown(it.spare_mb, format::megabytes))),
        ("Swap", fact(|it| or_unknown(it.facts.swap_bytes, format::bytes))),
        ("CPUs", fact(|it| or_unknown(it.facts.cpus, |cpus| cpus.to_string()))),
        ("Link", fact(link)),
        ("Nodes listen on", fact(|it| or_unknown(it.facts.node_address, |it| it.to_string()))),
        ("memcached", fact(figures::memcached_version)),
        ("Agent", fact(|it| it.facts.agent_version.clone())),
    ])
}
