//! Nodes' own `stats`, under the names that the official memcached exporter gives them.

use std::collections::HashMap;

use memdeck_node_io::stats::StatsReading;

use super::text::{Exposition, Labels};

/// The name after `memcached_`, the stat, and its meaning.
const COUNTERS: [(&str, &str, &str); 21] = [
    ("uptime_seconds", "uptime", "Seconds since the node started."),
    ("process_user_cpu_seconds_total", "rusage_user", "CPU time in user mode."),
    ("process_system_cpu_seconds_total", "rusage_system", "CPU time in the kernel."),
    ("items_total", "total_items", "Items stored."),
    ("items_evicted_total", "evictions", "Live items removed to make room."),
    ("items_reclaimed_total", "reclaimed", "Stores that reused an expired item's memory."),
    ("item_too_large_total", "store_too_large", "Stores refused for their size."),
    ("item_no_memory_total", "store_no_memory", "Stores refused for want of memory."),
    ("direct_reclaims_total", "direct_reclaims", "Times that a worker had to free memory itself."),
    ("read_bytes_total", "bytes_read", "Bytes received."),
    ("written_bytes_total", "bytes_written", "Bytes sent."),
    ("connections_total", "total_connections", "Connections opened."),
    ("connections_rejected_total", "rejected_connections", "Connections refused at the limit."),
    (
        "connections_yielded_total",
        "conn_yields",
        "Times that a busy connection made way for others.",
    ),
    (
        "connections_listener_disabled_total",
        "listen_disabled_num",
        "Times that it stopped listening at the limit.",
    ),
    ("lru_crawler_starts_total", "lru_crawler_starts", "Crawls begun."),
    (
        "lru_crawler_items_checked_total",
        "crawler_items_checked",
        "Items that the crawler looked at.",
    ),
    ("lru_crawler_reclaimed_total", "crawler_reclaimed", "Items that the crawler freed."),
    ("lru_crawler_moves_to_cold_total", "moves_to_cold", "Items moved to the cold LRU."),
    ("lru_crawler_moves_to_warm_total", "moves_to_warm", "Items moved to the warm LRU."),
    ("lru_crawler_moves_within_lru_total", "moves_within_lru", "Items moved up within their LRU."),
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

struct Stats<'a>(HashMap<&'a str, &'a str>);

impl Stats<'_> {
    fn get(&self, name: &str) -> Option<f64> {
        self.0.get(name)?.parse().ok().filter(|value: &f64| value.is_finite())
    }

    /// memcached counts a `cas` as a set too.
    fn sets(&self) -> Option<f64> {
        let cas = ["cas_hits", "cas_misses", "cas_badval"].into_iter().map(|name| self.get(name));
        Some((self.get("cmd_set")? - cas.sum::<Option<f64>>()?).max(0.0))
    }
}

/// A node that does not answer has no reading, and only `memcached_up`.
pub(crate) fn write(out: &mut Exposition, nodes: &[(Labels, Option<StatsReading>)]) {
    out.gauge("memcached_up", "Whether the node answered when it was last asked.");
    out.lines(nodes, &[], |reading| Some(u8::from(reading.is_some())));
    let readings =
        || nodes.iter().filter_map(|(labels, reading)| Some((labels, reading.as_ref()?)));
    let versions: Vec<(Labels, u8)> = readings()
        .filter_map(|(labels, reading)| {
            Some((labels.and(&[("version", reading.facts.version.as_ref()?)]), 1))
        })
        .collect();
    out.gauge("memcached_version", "The node's version, as a label.");
    out.lines(&versions, &[], |one| Some(*one));

    let nodes: Vec<(Labels, Stats)> = readings()
        .map(|(labels, reading)| (labels.clone(), Stats(reading.stats().collect())))
        .collect();
    for (name, stat, help) in COUNTERS {
        out.counter(&format!("memcached_{name}"), help).lines(&nodes, &[], |stats| stats.get(stat));
    }
    for (name, stat, help) in GAUGES {
        out.gauge(&format!("memcached_{name}"), help).lines(&nodes, &[], |stats| stats.get(stat));
    }
    out.counter("memcached_commands_total", "Commands, by their outcome.");
    let mut commands = |command: &str, status: &str, count: &dyn Fn(&Stats) -> Option<f64>| {
        out.lines(&nodes, &[("command", command), ("status", status)], count);
    };
    for command in COMMANDS {
        for (status, ending) in [("hit", "hits"), ("miss", "misses")] {
            let stat = format!("{command}_{ending}");
            commands(command, status, &|stats| stats.get(&stat));
        }
    }
    commands("cas", "badval", &|stats| stats.get("cas_badval"));
    commands("flush", "hit", &|stats| stats.get("cmd_flush"));
    commands("set", "hit", &|stats| stats.sets());
}
