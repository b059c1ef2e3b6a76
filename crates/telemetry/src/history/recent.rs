//! One point for every node, cluster or bucket over the last seconds, for alerts and findings.

use std::collections::HashMap;

use chrono::Utc;
use memdeck_model::{MB, alerts::SubjectKind, stats::Point};
use memdeck_store::{
    Result, Store,
    history::{HistoryReader, Level, SampleFilter, SampleKind, Sums, subjects},
};

use super::points;

/// By id, for each of which something was measured. Samples by the second are always kept for five
/// minutes, which `seconds` must not exceed.
pub async fn points(store: &Store, of: SubjectKind, seconds: u32) -> Result<HashMap<i64, Point>> {
    let kind: SampleKind = match of {
        SubjectKind::Node => SampleKind::Node,
        SubjectKind::Cluster => SampleKind::Cluster,
        _ => SampleKind::Bucket,
    };
    let (mut reader, now) = (HistoryReader::open(store).await?, Utc::now().timestamp());
    let from: i64 = now - i64::from(seconds);
    let reported = reader.totals(SampleFilter::GATEWAYS, from..now).await?.into_values().next();
    let totals = reader.totals(SampleFilter::Every(kind), from..now).await?;
    let totals = totals.into_iter().map(|(key, sums)| (key.subject, sums));
    if kind != SampleKind::Bucket {
        let of_server = |(id, sums): (i64, Sums)| {
            let mut step = [(from, sums)];
            points::take_off_own(&mut step);
            Some((id, points::of_server(kind, from, &step[0].1, reported.as_ref())?))
        };
        return Ok(totals.filter_map(of_server).collect());
    }
    let mut totals: HashMap<i64, Sums> = totals.collect();
    let of_bucket = |subjects::SweptBucket { id, items, bytes, quota_mb, .. }| {
        let quota = i128::from(quota_mb) * i128::from(MB);
        let level = Level { items: items.into(), bytes: bytes.into(), quota, known_from: 0 };
        let sums: Sums = totals.remove(&id.0).unwrap_or_default();
        let point =
            reported.as_ref().and_then(|it| points::of_buckets(from, &sums, it, Some(level)));
        // While no gateway reports, a bucket has no figures, but may well be full.
        let held = Point { bytes: Some(bytes.unsigned_abs()), ..Point::default() };
        Some((id.0, point.or((bytes > 0).then_some(held))?))
    };
    Ok(subjects::buckets(reader.db(), None).await?.into_iter().filter_map(of_bucket).collect())
}
