//! A series as CSV. No cell holds anyone's text.

use chrono::SecondsFormat;
use memdeck_model::stats::{Point, Subject, Window};

use crate::{Actor, Control, Result, store::internal};

type Count = fn(&Point) -> Option<u64>;

const COUNTS: [(&str, Count); 25] = [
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
];

fn cell(figure: Option<impl ToString>) -> String {
    figure.map(|figure| figure.to_string()).unwrap_or_default()
}

impl Control {
    /// [`Self::stats`] with a row for each point. An unknown figure is an empty cell.
    pub async fn export_stats(
        &self,
        actor: &Actor,
        subject: &Subject,
        window: Window,
    ) -> Result<String> {
        let series = self.stats(actor, subject, window).await?;
        let mut writer = csv::Writer::from_writer(Vec::new());
        let names = ["at", "seconds", "hit_ratio"].into_iter().chain(COUNTS.map(|(name, _)| name));
        writer.write_record(names).map_err(internal)?;
        for point in &series.points {
            let at = point.at.to_rfc3339_opts(SecondsFormat::Secs, true);
            let first = [at, point.seconds.to_string(), cell(point.hit_ratio)];
            let counts = COUNTS.map(|(_, count)| cell(count(point)));
            writer.write_record(first.into_iter().chain(counts)).map_err(internal)?;
        }
        String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)
    }
}
