//! Generates the manual's page of metrics from a scrape.

#[path = "../../../src/reference/page.rs"]
mod page;

use std::collections::BTreeMap;

use super::{scrape_until, value};
use crate::prelude::*;

/// The start of their names, a heading, and the labels that all of them have.
const SECTIONS: [(&str, &str, &[&str]); 7] = [
    ("memcached_", "Nodes, as memcached reports them", &["instance", "cluster", "node"]),
    ("memdeck_node_", "Nodes, as Memdeck sees them", &["instance", "cluster", "node"]),
    ("memdeck_host_", "Hosts", &["host"]),
    ("memdeck_bucket_", "Buckets", &["cluster", "tenant", "application", "bucket"]),
    ("memdeck_gateway_", "Gateways", &["gateway", "gateway_id"]),
    ("memdeck_worker_", "Workers", &["worker"]),
    ("memdeck_console_", "Control servers", &["console", "host"]),
];

#[tokio::test]
async fn the_page_of_metrics_is_what_a_scrape_gives() {
    let memdeck = Memdeck::start_with(&["--idle-timeout-seconds", "3600"]).await;
    let node = Memcached::start().unwrap();
    memdeck.add_node(&node).await;
    memdeck.create_bucket("shop").await.client().set("k", "v");
    let late = [
        "memcached_commands_total",
        "memdeck_node_latency_seconds_count",
        "memdeck_bucket_latency_seconds_count",
        "memdeck_gateway_closed_connections_total",
    ];
    let has_all = |text: &str| late.iter().all(|name| value(text, name, &[]).is_some());
    let text = scrape_until(&memdeck, "every subject has figures", has_all).await;

    let bounds: Vec<&str> =
        labels_of(&text, "memdeck_node_latency_seconds", &[]).remove("le").unwrap();
    let mut body = format!(
        "`GET /metrics` gives these. A histogram appears with its first request. Its bounds `le`, in seconds, are\n{}.\n",
        bounds.join(", ")
    );
    let mut rows: [String; SECTIONS.len()] = Default::default();
    for (name, help) in text.lines().filter_map(|it| it.strip_prefix("# HELP ")?.split_once(' ')) {
        let section = SECTIONS.iter().position(|it| name.starts_with(it.0)).expect(name);
        let kind = text.lines().find_map(|it| it.strip_prefix(&format!("# TYPE {name} "))).unwrap();
        let labels = labels_of(&text, name, SECTIONS[section].2).into_iter();
        let labels = labels.map(|(label, values)| match label {
            "le" | "version" => format!("`{label}`"),
            _ => format!("`{label}`: {}", values.join(", ")),
        });
        let (labels, help) = (labels.collect::<Vec<String>>().join("; "), page::cell(help));
        rows[section] += &format!("| `{name}` | {kind} | {labels} | {help} |\n");
    }
    for ((_, heading, common), rows) in SECTIONS.iter().zip(rows) {
        body += &format!(
            "\n## {heading}\n\nLabels: `{}`.\n\n\
             | Metric | Type | Further labels | Meaning |\n| --- | --- | --- | --- |\n{rows}",
            common.join("`, `")
        );
    }
    page::check("metrics.md", "Metrics", &body);
}

/// The values of each label of the metric `name`, but for the `common` ones, which it must have.
fn labels_of<'a>(text: &'a str, name: &str, common: &[&'a str]) -> BTreeMap<&'a str, Vec<&'a str>> {
    let mut labels: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    let series = text.lines().filter_map(|line| line.strip_prefix(name));
    let series = series
        .filter_map(|it| it.trim_start_matches("_bucket").strip_prefix('{')?.split_once("\"}"));
    for (label, value) in
        series.flat_map(|(pairs, _)| pairs.split("\",")).filter_map(|it| it.split_once("=\""))
    {
        let values = labels.entry(label).or_default();
        values.extend(Some(value).filter(|value| !values.contains(value)));
    }
    let has_series = !labels.is_empty();
    common
        .iter()
        .for_each(|label| assert_eq!(labels.remove(label).is_some(), has_series, "{name}"));
    labels
}
