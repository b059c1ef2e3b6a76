//! A gateway's own metrics, as Prometheus' text. Their prefix differs from that of the control
//! server's series for gateways, so that no sum counts a request twice.

use std::{
    fmt,
    time::{Instant, SystemTime},
};

use memdeck_gateway_core::{
    lock,
    routing::{Routes, unix_time},
};
use memdeck_model::{latency::Histogram, link::BucketCounters};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType::{self, Counter, Gauge},
    registry::Registry,
};

use crate::{
    control::ControlCalls,
    status::{LastFollowCall, TrafficTotals},
};

const PREFIX: &str = "memdeck_gateway_local";

/// A series' labels, and its value.
type LocalSeries = (Vec<(&'static str, String)>, u64);

/// One scrape.
#[derive(Debug, Default)]
pub struct LocalMetrics {
    /// Each has a type, a name, a meaning and its series.
    families: Vec<(MetricType, &'static str, &'static str, Vec<LocalSeries>)>,
    latency: Histogram,
}

impl LocalMetrics {
    pub fn read(calls: &ControlCalls, routes: &Routes, is_ready: bool) -> Self {
        let mut out = Self::default();
        out.gauge("ready", "Whether /readyz succeeds.", is_ready.into());
        out.add_state(calls, routes);
        out.add_load(calls);
        let TrafficTotals { all, buckets } = lock(&calls.status.totals).clone();
        out.add_traffic(all);
        let named =
            buckets.iter().filter_map(|(id, row)| Some((&*routes.buckets.get(id)?.name, row)));
        out.add_buckets(&named.collect::<Vec<(&str, &BucketCounters)>>());
        out
    }

    pub fn into_text(self) -> Result<String, fmt::Error> {
        let (mut registry, mut text) = (Registry::with_prefix(PREFIX), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry)?;
        // The control server spells this bound so too.
        Ok(text.replace("{le=\"6.4e-05\"}", "{le=\"0.000064\"}"))
    }

    fn add_state(&mut self, calls: &ControlCalls, routes: &Routes) {
        let LastFollowCall { position, contact } = lock(&calls.status.last_call).clone();
        let (now, seconds) = (Instant::now(), |time: SystemTime| unix_time(time).unsigned_abs());
        let who = vec![("gateway", position.gateway.name), ("version", position.gateway.version)];
        self.families.push((Gauge, "info", "Its name and its version, as labels.", vec![(who, 1)]));
        let help = "When this process started.";
        self.gauge("start_time_seconds", help, seconds(calls.status.started));
        let help = "Whether its control server answers it.";
        self.gauge("in_contact", help, calls.shared.is_in_contact(now).into());
        if let Some(time) = contact.and_then(|at| SystemTime::now().checked_sub(at.elapsed())) {
            let help = "When its control server last answered.";
            self.gauge("last_contact_timestamp_seconds", help, seconds(time));
        }
        self.gauge("snapshot_version", "The snapshot in force, or 0.", routes.version);
        let help = "Things that it cannot do, such as open a port.";
        self.gauge("problems", help, position.problems.len() as u64);
        self.gauge("nodes", "Nodes in its snapshot.", routes.nodes.len() as u64);
        let help = "Those that answer its pings.";
        self.gauge("nodes_reachable", help, routes.reachable_nodes(now).len() as u64);
    }

    fn add_load(&mut self, calls: &ControlCalls) {
        let (load, limits) = (lock(&calls.status.load).clone(), calls.shared.settings.limits);
        // There is none in the first second, in which nothing has been counted either.
        let memory = load.memory.unwrap_or_default();
        self.gauge("draining", "Whether it has been told to stop.", load.draining.into());
        self.gauge("connections", "Open connections of clients.", load.connections);
        self.gauge("connections_limit", "The most that it admits.", limits.max_connections as u64);
        let help = "Clients' unread replies and unfinished requests.";
        self.gauge("buffer_bytes", help, memory.used_bytes);
        self.gauge("buffer_limit_bytes", "The budget for those.", limits.memory_bytes as u64);
        let help = "Values answered as misses to save memory.";
        self.counter("dropped_replies", help, memory.dropped_replies);
        let closed =
            [("memory", memory.closed_connections), ("idle", load.idle_closed.unwrap_or(0))];
        self.counters("closed_connections", "Clients that it closed, by cause.", "cause", &closed);
        let failures = calls.restarts.figures();
        self.counter("task_failures", "Panics of its threads and loops.", failures.total);
        self.gauge("tasks_down", "Threads and loops that are waiting to restart.", failures.down);
    }

    fn add_traffic(&mut self, all: BucketCounters) {
        let gets = [("hit", all.hits), ("miss", all.misses)];
        self.counters("gets", "Keys read, by their outcome.", "status", &gets);
        let writes = [("set", all.sets), ("update", all.updates), ("delete", all.deletes)];
        self.counters("writes", "Commands that change an item.", "command", &writes);
        self.counter("read_bytes", "Bytes received from clients.", all.bytes_in);
        self.counter("written_bytes", "Bytes sent to clients.", all.bytes_out);
        self.counter("errors", "Clients' requests that failed.", all.errors);
        let help = "Clients' requests that a node did not answer in time.";
        self.counter("timeouts", help, all.timeouts);
        let refused = [
            ("rate", all.refused.rate),
            ("connections", all.refused.connections),
            ("size", all.refused.size),
            ("mode", all.refused.mode),
            ("quota", all.refused.quota),
        ];
        self.counters("refused", "What buckets' limits refused, by cause.", "cause", &refused);
        self.latency = all.latency;
    }

    fn add_buckets(&mut self, buckets: &[(&str, &BucketCounters)]) {
        let each = |status: Option<&str>, count: fn(&BucketCounters) -> u64| {
            let series = buckets.iter().map(|(name, row)| {
                let labels = [("bucket", *name)].into_iter().chain(status.map(|it| ("status", it)));
                (labels.map(|(label, value)| (label, value.to_owned())).collect(), count(row))
            });
            series.collect::<Vec<LocalSeries>>()
        };
        let gets = [each(Some("hit"), |row| row.hits), each(Some("miss"), |row| row.misses)];
        let writes = each(None, |row| row.ops() - row.hits - row.misses);
        let errors = each(None, |row| row.errors);
        self.families.extend([
            (Counter, "bucket_gets", "A bucket's keys read, by their outcome.", gets.concat()),
            (Counter, "bucket_writes", "A bucket's commands that change an item.", writes),
            (Counter, "bucket_errors", "A bucket's requests that failed.", errors),
        ]);
    }

    fn gauge(&mut self, name: &'static str, help: &'static str, level: u64) {
        self.families.push((Gauge, name, help, vec![(Vec::new(), level)]));
    }

    fn counter(&mut self, name: &'static str, help: &'static str, count: u64) {
        self.families.push((Counter, name, help, vec![(Vec::new(), count)]));
    }

    fn counters(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        counts: &[(&str, u64)],
    ) {
        let series = counts.iter().map(|&(value, count)| (vec![(label, value.to_owned())], count));
        self.families.push((Counter, name, help, series.collect()));
    }
}

impl Collector for LocalMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (kind, name, help, series) in &self.families {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            // In this format, a counter's line is written just as a gauge's is.
            for (labels, value) in series {
                family.encode_family(labels)?.encode_gauge(value)?;
            }
        }
        let (help, it) = ("Clients' requests, by duration.", &self.latency);
        (encoder.encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?)
            .encode_histogram::<NoLabelSet>(it.seconds(), it.count(), &it.by_bound(), None)
    }
}
