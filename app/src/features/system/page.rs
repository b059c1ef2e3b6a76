//! The control servers, the ways in for other programs, and the diagnostic report.

use memdeck_model::consoles::ControlServer;

use super::{data::SystemData, health};
use crate::features::{alerts, prelude::*};

const COLUMNS: [(&str, &str); 5] = [
    ("Host", ""),
    ("State", "steady"),
    ("Disk", "steady"),
    ("Version", "number optional"),
    ("Last seen", "time optional"),
];

fn disk(Disk { state, free_bytes, .. }: Disk) -> Cell {
    let (tone, state) = match state {
        DiskState::Ok => (Tone::Good, "Has room"),
        DiskState::Low => (Tone::Warning, "Nearly full"),
        DiskState::Full => (Tone::Error, "Full"),
    };
    Cell::state(tone, state, format!("{} free", format::bytes(free_bytes)))
}

fn row(server: &ControlServer, now: i64) -> TextRow {
    let (tone, state) = match server {
        ControlServer { present: false, .. } => (Tone::Warning, "Out of contact"),
        ControlServer { leads: true, .. } => (Tone::Good, "Leading"),
        _ => (Tone::Neutral, "Standing by"),
    };
    TextRow::new(&server.gateway)
        .cell(Cell::named(&server.host, None, &server.address))
        .cell(Cell::state(tone, state, ""))
        .cell(server.disk.filter(|_| server.present).map_or(format::UNKNOWN.into(), disk))
        .cell(server.version.clone())
        .cell(format::ago(server.last_seen_at.timestamp(), now))
}

/// A job for `prometheus.yml`. `console` is a URL without a slash at the end.
fn scrape_job(console: &str) -> String {
    let (scheme, rest) = console.split_once("://").unwrap_or(("http", console));
    let (host, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    format!(
        "- job_name: memdeck\n  honor_labels: true\n  scheme: {scheme}\n  metrics_path: {prefix}/metrics\n  \
         authorization:\n    credentials_file: /etc/prometheus/memdeck-token\n  static_configs:\n    - targets: [\"{host}\"]"
    )
}

pub fn page(live: Live<SystemData>) -> AnyView {
    let app = AppContext::current();
    let table = TextTable::list(live.map(|data| &data.servers), "control servers", &COLUMNS, row);
    let advice = "Start memdeck serve on another host, with the same database, and it stands by. Every control server serves; the one that leads also runs the workers.";
    let servers = vec![table.plain(), footnote(advice)];
    let job = code_block("Scrape job", derived(move || scrape_job(&app.url())));
    let prometheus = explained(
        "Nodes, buckets and gateways, under the names of the official memcached exporter where it has one. Put a viewer's API token in the file.",
        Some(job),
    );
    let files = vec![
        outer_link("Grafana dashboard", Signal::stored(url("/grafana-dashboard.json"))),
        outer_link("Alert rules", Signal::stored(url("/prometheus-rules.yml"))),
    ];
    let words =
        "All that these pages do, for scripts and for the memdeck command. It takes an API token.";
    let reference = outer_link("API reference", Signal::stored(url("/api/docs")));
    let api = card("REST API", vec![reference], explained(words, None));
    let report = app.may(Administer).then(|| {
        card(
            "Diagnostic report",
            vec![outer_link("Download", Signal::stored(url("/diagnostics.json")))],
            explained("Versions, settings and recent events, to attach to a question or a bug report. It holds no secret, key or cached value.", None),
        )
    });
    any_view! {
        {page_header("System".into_any(), "Memdeck itself, and how other programs reach it".into_any(), Vec::new())}
        {health::troubles(live.map(|data| &data.system.troubles))}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {card("Control servers", Vec::new(), servers.into_any())}
        {health::heartbeat(live)}
        {group("columns uneven", vec![card("Prometheus", files, prometheus), group("stack", vec![api, report.into_any()])])}
        {health::workers(live)}
    }
}
