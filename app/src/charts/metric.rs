//! The things that can be charted, and their units.

use crate::{prelude::*, widgets::bytes_per_second};

/// What a metric's figures are.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Unit {
    #[default]
    PerSecond,
    BytesPerSecond,
    Ratio,
    Count,
    Bytes,
    Microseconds,
}

impl Unit {
    pub fn show(self, value: Option<f64>) -> String {
        or_unknown(value, |value| match self {
            Self::PerSecond => format::rate(value),
            Self::BytesPerSecond => bytes_per_second(value),
            Self::Ratio => format::percent(value),
            Self::Count => format::number(value),
            Self::Bytes => format::size(value),
            Self::Microseconds => format::microseconds(value as u64),
        })
    }

    /// Whether it is a level, of which only the newest reading says how things stand.
    pub fn is_level(self) -> bool {
        matches!(self, Self::Count | Self::Bytes | Self::Microseconds)
    }
}

/// Declares each metric with its word in URLs, its label, its unit and what it counts.
macro_rules! metrics {
    ($($name:ident: $key:literal, $label:literal, $unit:ident, $meaning:literal;)*) => {
        /// One measured quantity.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        pub enum Metric { $($name),* }

        fn facts(metric: Metric) -> (&'static str, &'static str, Unit, &'static str) {
            match metric { $($name => ($key, $label, Unit::$unit, $meaning)),* }
        }
    };
}

metrics! {
    Ops: "ops", "Ops", PerSecond, "Gets, sets, updates and deletes together";
    Gets: "gets", "Gets", PerSecond, "Keys read; a multi-get counts each of its keys";
    CoalescedGets: "", "Coalesced", PerSecond, "";
    Sets: "sets", "Sets", PerSecond, "set, add, replace, append, prepend and cas";
    Hits: "hits", "Hits", PerSecond, "Gets that found their key";
    Misses: "misses", "Misses", PerSecond, "Gets that found nothing";
    HitRatio: "hit_ratio", "Hit ratio", Ratio, "Hits over gets; blank without gets";
    Updates: "updates", "Updates", PerSecond, "incr, decr, touch and gat";
    Deletes: "deletes", "Deletes", PerSecond, "Requests to delete a key";
    Evictions: "evictions", "Evictions", PerSecond, "Live items dropped to make room";
    NodeEvictions: "", "By full nodes", PerSecond, "";
    QuotaEvictions: "", "For a quota", PerSecond, "";
    Errors: "errors", "Errors", PerSecond, "Requests through gateways that failed or were refused";
    Timeouts: "timeouts", "Time-outs", PerSecond, "Requests that a node did not answer in time";
    Latency: "latency_p99", "Latency p99", Microseconds, "How long requests take, as gateways measure it";
    LatencyP50: "latency_p50", "Latency p50", Microseconds, "";
    LatencyP999: "latency_p999", "Latency p99.9", Microseconds, "";
    Items: "items", "Items", Count, "Items stored, expired ones included until reclaimed";
    Memory: "bytes", "Memory", Bytes, "Bytes taken by the stored items";
    Connections: "connections", "Connections", Count, "Open client connections";
    BytesIn: "bytes_in", "Bytes in", BytesPerSecond, "Read from clients";
    BytesOut: "bytes_out", "Bytes out", BytesPerSecond, "Written to clients";
    Refused: "refused", "Refused", PerSecond, "Turned away by a limit, the mode or the quota";
    RefusedRate: "", "Too many ops", PerSecond, "";
    RefusedConnections: "", "Too many connections", PerSecond, "";
    RefusedSize: "", "Value too large", PerSecond, "";
    RefusedMode: "", "Read-only or suspended", PerSecond, "";
    RefusedQuota: "", "Growing past the quota", PerSecond, "";
    HostMemory: "host_memory", "Host memory", Bytes, "What programs on the host could not take without swapping";
    HostMemoryTotal: "", "All it has", Bytes, "";
    Resident: "resident", "Resident size", Bytes, "The host's memory that memcached occupies";
    SwapUsed: "swap_used", "Swap used", Bytes, "The host's memory that lies on disk";
    Swapping: "swapping", "Swapping", BytesPerSecond, "Swapped in and out on the host";
    Cpu: "cpu", "CPU", Ratio, "The busy part of all the host's CPUs";
    NetworkIn: "network_in", "Network in", BytesPerSecond, "Received by the host";
    NetworkOut: "network_out", "Network out", BytesPerSecond, "Sent by the host";
    Retransmits: "retransmits", "Retransmits", PerSecond, "TCP segments that the host sent again";
}

use Metric::*;

impl Metric {
    /// What nodes, and so clusters, measure.
    pub const OF_NODES: &[Self] = &[
        Ops,
        Gets,
        Sets,
        Hits,
        Misses,
        HitRatio,
        Updates,
        Deletes,
        Evictions,
        Items,
        Memory,
        Connections,
        Latency,
        Errors,
        Timeouts,
        BytesIn,
        BytesOut,
    ];
    /// What gateways and sweeps measure for a bucket.
    pub const OF_BUCKETS: &[Self] = &[
        Ops,
        Gets,
        Sets,
        Hits,
        Misses,
        HitRatio,
        Updates,
        Deletes,
        Items,
        Memory,
        Evictions,
        Connections,
        Latency,
        Errors,
        Timeouts,
        Refused,
        BytesIn,
        BytesOut,
    ];
    /// What an agent reports. Each figure is a mean over some seconds, so they add up to nothing.
    pub const OF_HOSTS: &[Self] =
        &[HostMemory, Resident, SwapUsed, Swapping, Cpu, NetworkIn, NetworkOut, Retransmits];
    /// The causes that [`Refused`] adds up. They are counted, but not charted.
    pub const REFUSALS: &[Self] =
        &[RefusedRate, RefusedConnections, RefusedSize, RefusedMode, RefusedQuota];
    /// What the charts of [`Gets`], [`Latency`] and [`Evictions`] draw besides.
    #[cfg(feature = "ssr")]
    pub const DETAILS: &[Self] =
        &[CoalescedGets, LatencyP50, LatencyP999, NodeEvictions, QuotaEvictions];
    #[cfg(feature = "ssr")]
    pub const OVERVIEW: &[Self] = &[Ops, Hits, Misses, Sets, HitRatio, Evictions];

    pub fn key(self) -> &'static str {
        facts(self).0
    }

    pub fn label(self) -> &'static str {
        facts(self).1
    }

    pub fn unit(self) -> Unit {
        facts(self).2
    }

    pub fn meaning(self) -> &'static str {
        facts(self).3
    }

    /// The one in the URL, or else the first of all.
    pub fn asked(route: &Route) -> Self {
        let mut all = Self::OF_NODES.iter().chain(Self::OF_BUCKETS).chain(Self::OF_HOSTS).copied();
        all.find(|metric| Some(metric.key()) == route.get("metric")).unwrap_or(Ops)
    }

    /// This metric if it is on offer, or else the first that is.
    pub fn among(self, offered: &[Self]) -> Self {
        if offered.contains(&self) { self } else { offered.first().copied().unwrap_or(Ops) }
    }
}
