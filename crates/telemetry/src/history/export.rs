//! Series as CSV.

use chrono::SecondsFormat;
use memdeck_model::stats::{Point, Series};
use memdeck_store::{Result, internal};

use crate::spreadsheet::defuse;

type CsvColumn = fn(&Point) -> Option<u64>;

const COUNTS: [(&str, CsvColumn); 26] = [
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
];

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
