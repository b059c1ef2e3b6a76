//! The table of hosts.

use super::data::HostsData;
use super::dialogs::{self, add_button};
use super::figures::{self, bytes_per_second};
use crate::features::{prelude::*, rebalance};

fn name(host: Memo<Host>) -> AnyView {
    let detail = text(move || {
        let host = host.read();
        let parts = [
            host.facts.node_address.map(|it| it.to_string()),
            host.embedded.then(|| "built in".into()),
        ];
        parts.into_iter().flatten().collect::<Vec<String>>().join(" · ")
    });
    any_view! {
        <a class="subject" href=routes::host(host.read_untracked().id).href()>{text(move || host.read().name.clone())}</a>
        <small>{detail}</small>
    }
}

/// Below their number, that of the memcached processes that could be added.
fn nodes(host: Memo<Host>) -> AnyView {
    let found = text(move || match host.read().found.len() {
        0 => String::new(),
        found => format!("{found} more to add"),
    });
    any_view! { {text(move || host.read().nodes.len().to_string())} <small>{found}</small> }
}

fn network(host: Memo<Host>) -> AnyView {
    let rate = move |read: fn(&Host) -> Option<f64>, word: &'static str| {
        text(move || or_unknown(host.with(read), |it| format!("{} {word}", bytes_per_second(it))))
    };
    any_view! {
        {rate(|it| it.load?.bytes_out_per_second, "out")}
        <small>{rate(|it| it.load?.bytes_in_per_second, "in")}</small>
    }
}

fn columns() -> Vec<Column<Host>> {
    vec![
        Column::new("Name", name).by_text(|host| host.name.clone()),
        Column::new("State", figures::state_badge)
            .by_text(|it| figures::state(it).1.to_owned())
            .class("state"),
        Column::new("Memory promised", figures::promised_gauge)
            .by_number(|host| Some(host.promised_bytes as f64))
            .class("wide"),
        Column::number(
            "Swap used",
            |it: &Host| Some(it.load?.swap_used_bytes? as f64),
            format::size,
        ),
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
    let add_node = hidden_if(
        move || rows.read().is_empty(),
        rebalance::add_node_button(Button::new, live, None),
    );
    let summary = "The machines whose agents run memcached, for all clusters";
    any_view! {
        {page_header("Hosts".into_any(), summary.into_any(), vec![add_node, add_button(Button::add)])}
        {untitled_card(table.browsable(words, empty))}
    }
}
