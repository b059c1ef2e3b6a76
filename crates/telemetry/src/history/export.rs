//! Series as CSV.

use std::collections::BTreeSet;

use chrono::SecondsFormat;
use memdeck_model::{
    host_history::{HostPoint, HostSeries},
    stats::{Point, Series},
};
use memdeck_store::{Result, internal};

use crate::spreadsheet::defuse;

type CsvColumn = fn(&Point) -> Option<u64>;

const COUNTS: [(&str, CsvColumn); 27] = [
    ("ops", |point| point.ops),
    ("gets", |point| point.gets),
    ("hits", |point| point.hits),
    ("misses", |point| point.misses),
    ("sets", |point| point.sets),
    ("updates", |point| point.updates),
    ("deletes", |point| point.deletes),
    ("evictions", |point| point.evictions),
    ("quota_evictions", |point| point.quota_evictions),
    ("errors", |point| point.errors),
    ("timeouts", |point| point.timeouts),
    ("p50_us", |point| Some(point.latency?.p50_us)),
    ("p99_us", |point| Some(point.latency?.p99_us)),
    ("p999_us", |point| Some(point.latency?.p999_us)),
    ("bytes_in", |point| point.bytes_in),
    ("bytes_out", |point| point.bytes_out),
    ("items", |point| point.items),
    ("bytes", |point| point.bytes),
    ("limit_bytes", |point| point.limit_bytes),
    ("connections", |point| point.connections),
    ("refused_rate", |point| Some(point.refused?.rate)),
    ("refused_connections", |point| Some(point.refused?.connections)),
    ("refused_size", |point| Some(point.refused?.size)),
    ("refused_mode", |point| Some(point.refused?.mode)),
    ("refused_quota", |point| Some(point.refused?.quota)),
    ("node_evictions", |point| point.node_evictions),
    ("coalesced_gets", |point| point.coalesced_gets),
];

type HostColumn = fn(&HostPoint) -> String;

const OF_HOSTS: [(&str, HostColumn); 10] = [
    ("at", |point| point.at.to_rfc3339_opts(SecondsFormat::Secs, true)),
    ("seconds", |point| point.seconds.to_string()),
    ("memory_bytes", |point| cell(point.memory_bytes)),
    ("memory_available_bytes", |point| cell(point.load.memory_available_bytes)),
    ("swap_used_bytes", |point| cell(point.load.swap_used_bytes)),
    ("swapped_bytes_per_second", |point| cell(point.load.swapped_bytes_per_second)),
    ("cpu", |point| cell(point.load.cpu)),
    ("bytes_in_per_second", |point| cell(point.load.bytes_in_per_second)),
    ("bytes_out_per_second", |point| cell(point.load.bytes_out_per_second)),
    ("retransmits_per_second", |point| cell(point.load.retransmits_per_second)),
];
/// Of a host on which more ports than this were used in the period, the CSV has the first.
const MAX_PORT_COLUMNS: usize = 1024;

fn cell(figure: Option<impl ToString>) -> String {
    figure.map(|figure| figure.to_string()).unwrap_or_default()
}

/// A row for each point. An unknown figure is an empty cell. Each series comes with its cells for
/// the first columns, which are named `headings` and tell the series apart.
pub fn series_as_csv(headings: &[&str], all: &[(Vec<String>, Series)]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let names = ["at", "seconds", "hit_ratio"].into_iter().chain(COUNTS.map(|(name, _)| name));
    writer.write_record(headings.iter().copied().chain(names)).map_err(internal)?;
    for (labels, series) in all {
        for point in &series.points {
            let at = point.at.to_rfc3339_opts(SecondsFormat::Secs, true);
            let first = [at, point.seconds.to_string(), cell(point.hit_ratio)];
            let counts = COUNTS.map(|(_, count)| cell(count(point)));
            let labels = labels.iter().map(|label| defuse(label));
            writer.write_record(labels.chain(first).chain(counts)).map_err(internal)?;
        }
    }
    String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)
}

/// A row for each point, which ends with the resident size on each port.
pub fn host_series_as_csv(series: &HostSeries) -> Result<String> {
    let ports: BTreeSet<&String> =
        series.points.iter().flat_map(|point| point.resident_bytes.keys()).collect();
    let ports = || ports.iter().take(MAX_PORT_COLUMNS);
    let mut writer = csv::Writer::from_writer(Vec::new());
    let names = OF_HOSTS.into_iter().map(|(name, _)| name.to_owned());
    let of_ports = ports().map(|port| format!("resident_bytes_{port}"));
    writer.write_record(names.chain(of_ports)).map_err(internal)?;
    for point in &series.points {
        let figures = OF_HOSTS.into_iter().map(|(_, figure)| figure(point));
        let sizes = ports().map(|port| cell(point.resident_bytes.get(*port)));
        writer.write_record(figures.chain(sizes)).map_err(internal)?;
    }
    String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)
}
