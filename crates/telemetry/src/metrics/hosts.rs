//! The metrics of hosts, from their agents' last reports.

use std::sync::Arc;

use memdeck_distribution::Hub;
use memdeck_model::agent_link::{HostLoad, HostReport};
use memdeck_planner::host_memory::promised_bytes;
use memdeck_store::hosts::HostRecord;
use prometheus_client::metrics::MetricType::Gauge;

use super::exposition::{Exposition, Labels, MetricValue, labels};
use crate::history::hosts::by_port;

type ReportedLevel = fn(&HostReport) -> Option<u64>;
type ReportedRate = fn(&HostLoad) -> Option<f64>;

const LEVELS: [(&str, &str, ReportedLevel); 6] = [
    ("memory_bytes", "Its memory.", |it| it.facts.memory_bytes),
    ("memory_available_bytes", "What programs could still take.", |it| {
        it.load.memory_available_bytes
    }),
    ("memory_promised_bytes", "The limits of its memcached processes.", |it| {
        Some(promised_bytes(it))
    }),
    ("swap_bytes", "Its swap.", |it| it.facts.swap_bytes),
    ("swap_used_bytes", "Swap in use.", |it| it.load.swap_used_bytes),
    ("link_bytes_per_second", "The speed of its link.", |it| it.facts.link_bytes_per_second),
];

const RATES: [(&str, &str, ReportedRate); 5] = [
    ("swapped_bytes_per_second", "Swapped in and out.", |it| it.swapped_bytes_per_second),
    ("cpu_ratio", "The busy part of its CPUs.", |it| it.cpu),
    ("read_bytes_per_second", "Received from the network.", |it| it.bytes_in_per_second),
    ("written_bytes_per_second", "Sent to the network.", |it| it.bytes_out_per_second),
    ("retransmits_per_second", "TCP segments sent again.", |it| it.retransmits_per_second),
];

/// A host whose agent is out of contact has only `up`, and a revoked one is left out.
pub fn write(all: &mut Exposition, hosts: &[HostRecord], hub: &Hub) {
    let mut reports: Vec<(Labels, Option<Arc<HostReport>>)> = Vec::new();
    let mut sizes: Vec<(Labels, u64)> = Vec::new();
    for host in hosts.iter().filter(|host| !host.revoked) {
        let report: Option<Arc<HostReport>> = hub.agents.online(host.id).map(|it| it.report);
        for (port, bytes) in report.iter().flat_map(|report| by_port(report)) {
            sizes.push((labels(&[("host", &host.name), ("port", &port)]), bytes));
        }
        reports.push((labels(&[("host", &host.name)]), report));
    }
    let mut out = all.of("memdeck_host", reports);
    out.gauge("up", "Whether its agent is in contact.", |report| Some(report.is_some().into()));
    for (name, help, level) in LEVELS {
        out.gauge(name, help, |report| level(report.as_ref()?));
    }
    for (name, help, rate) in RATES {
        out.begin(Gauge, name, help);
        out.values(vec![], |report| rate(&report.as_ref()?.load).map(MetricValue::Real));
    }
    let help = "Each memcached's resident size, with its port as a label.";
    all.of("memdeck_host", sizes).gauge("resident_bytes", help, |bytes| Some(*bytes));
}
