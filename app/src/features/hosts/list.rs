//! The table of hosts.

use super::data::HostsData;
use super::dialogs::{self, add_button};
use super::figures;
use crate::features::{prelude::*, rebalance};

fn name(host: Memo<Host>) -> AnyView {
    let page: Route = routes::host(host.read_untracked().id);
    let detail = small_text(move || {
        let host = host.read();
        let address = host.facts.node_address.map(|it| it.to_string());
        details(&[address, host.embedded.then(|| "built in".into())])
    });
    any_view! { {subject_link(text(move || host.read().name.clone()), &page)} {detail} }
}

/// Below their number, that of the memcached processes that could be added.
fn nodes(host: Memo<Host>) -> AnyView {
    let found = small_text(move || match host.read().found.len() {
        0 => String::new(),
        found => format!("{found} more to add"),
    });
    any_view! { {text(move || host.read().nodes.len().to_string())} {found} }
}

fn network(host: Memo<Host>) -> AnyView {
    let rate = move |read: fn(&Host) -> Option<f64>, word: &'static str| {
        text(move || or_unknown(host.with(read), |it| format!("{} {word}", bytes_per_second(it))))
    };
    let sent = rate(|it| it.load?.bytes_out_per_second, "out");
    any_view! { {sent} {small(rate(|it| it.load?.bytes_in_per_second, "in"))} }
}

fn columns() -> Vec<Column<Host>> {
    let swap_used = |host: &Host| Some(host.load?.swap_used_bytes? as f64);
    vec![
        Column::new("Name", name).by_text(|host| host.name.clone()),
        Column::new("State", figures::state_badge)
            .by_text(|it| figures::state(it).1.to_owned())
            .class("state"),
        Column::new("Memory promised", figures::promised_gauge)
            .by_number(|host| Some(host.promised_bytes as f64))
            .class("wide"),
        Column::number("Swap used", swap_used, format::size),
        Column::number("CPU", |it: &Host| it.load?.cpu, format::percent),
        Column::new("Network", network)
            .by_number(|it| it.load?.bytes_out_per_second)
            .class("number steady"),
        Column::text("memcached", figures::memcached_version).class("number"),
        Column::new("Nodes", nodes).by_number(|it| Some(it.nodes.len() as f64)).class("number"),
        Column::actions(Manage, |host| dialogs::leave_buttons(host, Button::quiet)),
    ]
}

pub fn page(live: Live<HostsData>) -> AnyView {
    let rows = live.part(|data| data.hosts.clone());
    let table = Table { noun: "hosts", rows, id: |host| host.id.to_string(), columns: columns() };
    let words = |it: &Host| {
        let address = or_unknown(it.facts.node_address, |address| address.to_string());
        format!("{} {address} {} {}", it.name, figures::state(it).1, figures::memcached_version(it))
    };
    let advice = "Run Memdeck's agent on a machine, with one command. Then you can start, resize and restart its memcached nodes from here, and see its memory, CPU and network beside theirs.";
    let empty = empty_state(Icon::HOST, "No hosts yet", advice, Some(add_button(Button::add)));
    let add_node = rebalance::add_node_button(Button::new, live, None);
    let actions =
        vec![hidden_if(move || rows.read().is_empty(), add_node), add_button(Button::add)];
    let summary = "The machines whose agents run memcached, for all clusters";
    list_page("Hosts", summary, actions, table.browsable(words, empty))
}
