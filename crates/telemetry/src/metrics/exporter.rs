//! Nodes' own `stats`, under the names that the official memcached exporter gives them.

use std::collections::HashMap;

use memdeck_node_io::stats::StatsReading;
use prometheus_client::metrics::MetricType::{Counter, Gauge};

use super::exposition::{Exposition, Labels, MetricValue};

/// The name between `memcached_` and `_total`, the stat, and its meaning.
const COUNTERS: [(&str, &str, &str); 21] = [
    ("uptime_seconds", "uptime", "Seconds since the node started."),
    ("process_user_cpu_seconds", "rusage_user", "CPU time in user mode."),
    ("process_system_cpu_seconds", "rusage_system", "CPU time in the kernel."),
    ("items", "total_items", "Items stored."),
    ("items_evicted", "evictions", "Live items removed to make room."),
    ("items_reclaimed", "reclaimed", "Stores that reused an expired item's memory."),
    ("item_too_large", "store_too_large", "Stores refused for their size."),
    ("item_no_memory", "store_no_memory", "Stores refused for want of memory."),
    ("direct_reclaims", "direct_reclaims", "Times that a worker had to free memory itself."),
    ("read_bytes", "bytes_read", "Bytes received."),
    ("written_bytes", "bytes_written", "Bytes sent."),
    ("connections", "total_connections", "Connections opened."),
    ("connections_rejected", "rejected_connections", "Connections refused at the limit."),
    ("connections_yielded", "conn_yields", "Times that a busy connection made way for others."),
    (
        "connections_listener_disabled",
        "listen_disabled_num",
        "Times that it stopped listening at the limit.",
    ),
    ("lru_crawler_starts", "lru_crawler_starts", "Crawls begun."),
    ("lru_crawler_items_checked", "crawler_items_checked", "Items that the crawler looked at."),
    ("lru_crawler_reclaimed", "crawler_reclaimed", "Items that the crawler freed."),
    ("lru_crawler_moves_to_cold", "moves_to_cold", "Items moved to the cold LRU."),
    ("lru_crawler_moves_to_warm", "moves_to_warm", "Items moved to the warm LRU."),
    ("lru_crawler_moves_within_lru", "moves_within_lru", "Items moved up within their LRU."),
];

const GAUGES: [(&str, &str, &str); 7] = [
    ("time_seconds", "time", "The node's clock, as Unix time."),
    ("current_bytes", "bytes", "Bytes that items take."),
    ("limit_bytes", "limit_maxbytes", "Bytes that items may take."),
    ("current_items", "curr_items", "Items held."),
    ("current_connections", "curr_connections", "Open connections."),
    ("max_connections", "max_connections", "The limit on connections."),
    ("accepting_connections", "accepting_conns", "Whether it takes new connections."),
];

/// The commands whose hits and misses memcached counts.
const COMMANDS: [&str; 6] = ["get", "delete", "incr", "decr", "cas", "touch"];

type NodeStats<'a> = HashMap<&'a str, &'a str>;

fn stat(stats: &NodeStats, name: &str) -> Option<MetricValue> {
    let text: &str = stats.get(name)?;
    let real = || text.parse().ok().filter(|it: &f64| it.is_finite()).map(MetricValue::Real);
    text.parse().ok().map(MetricValue::Whole).or_else(real)
}

/// memcached counts a `cas` as a set too.
fn sets(stats: &NodeStats) -> Option<u64> {
    let count = |name: &str| stats.get(name)?.parse::<u64>().ok();
    let less = |sets: u64, cas: &str| Some(sets.saturating_sub(count(cas)?));
    ["cas_hits", "cas_misses", "cas_badval"].into_iter().try_fold(count("cmd_set")?, less)
}

/// A node that does not answer has no reading, and only `memcached_up`.
pub(crate) fn write(out: &mut Exposition, nodes: &[(Labels, Option<StatsReading>)]) {
    let mut all =
        out.of("memcached", nodes.iter().map(|(labels, it)| (labels.clone(), it.is_some())));
    all.gauge("up", "Whether the node answered when it was last asked.", |up| Some((*up).into()));
    let readings = || nodes.iter().filter_map(|(labels, it)| Some((labels.clone(), it.as_ref()?)));
    let versions = readings().filter_map(|(labels, reading)| {
        let version = ("version", reading.facts.version.clone()?);
        Some((labels.iter().cloned().chain([version]).collect(), ()))
    });
    out.of("memcached", versions).gauge("version", "The node's version, as a label.", |()| Some(1));

    let mut out =
        out.of("memcached", readings().map(|(labels, it)| (labels, it.stats().collect())));
    for (kind, metrics) in [(Counter, &COUNTERS[..]), (Gauge, &GAUGES)] {
        for (name, from, help) in metrics {
            out.begin(kind, name, help).values(vec![], |it| stat(it, from));
        }
    }
    out.begin(Counter, "commands", "Commands, by their outcome.");
    let mut add = |command: &'static str, status: &'static str, from: &str| {
        out.values(vec![("command", command), ("status", status)], |it| stat(it, from));
    };
    for command in COMMANDS {
        add(command, "hit", &format!("{command}_hits"));
        add(command, "miss", &format!("{command}_misses"));
    }
    add("cas", "badval", "cas_badval");
    add("flush", "hit", "cmd_flush");
    out.values(vec![("command", "set"), ("status", "hit")], |it| sets(it).map(MetricValue::Whole));
}
