//! Findings about buckets: data that is never read, a quota far off, and connections.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    MB,
    events::Severity,
    findings::{Finding, FindingKind},
    format::{bytes, count, duration, megabytes, percent},
    routing::BucketRoute,
};
use memdeck_store::history::subjects::SweptBucket;

use super::ranking::{NEAR_LIMIT, Ranked, finding};
use crate::insight::sizing::{NO_DIFFERENCE, SizingOutlook, window::BucketTraffic};

/// So many stores, with under a twentieth as many reads, are never read; but only after this long,
/// or when they have outgrown the quota, as they may be a preload.
const UNREAD_SETS: u64 = 1000;
const UNREAD_SECONDS: i64 = 120;
/// The gain in hit ratio from doubling that makes a quota far too small. Half of it is enough if it
/// halves the misses.
const GAIN: f64 = 0.1;
/// A quota can be far too large from this size, if a tenth is used and the bucket is not new.
const LARGE_MB: u64 = 64;
const NEW_FOR: TimeDelta = TimeDelta::minutes(15);
/// A bucket that has no curve is judged only by a leader that has run for so long.
const IDLE_FOR: Duration = Duration::from_secs(3600);

fn of_bucket(kind: FindingKind, severity: Severity, name: &str, words: [String; 3]) -> Finding {
    Finding { bucket: Some(name.to_owned()), ..finding(kind, severity, words) }
}

fn never_read(bucket: &BucketRoute, outlook: &SizingOutlook, now: DateTime<Utc>) -> Option<Ranked> {
    let BucketTraffic { gets, hits, sets, updates, bytes_in } = outlook.traffic;
    let seconds = (now - outlook.sizing.since?).num_seconds();
    let is_no_preload = seconds >= UNREAD_SECONDS || bytes_in / MB > bucket.quota_mb;
    (sets >= UNREAD_SETS && hits.saturating_add(updates) < sets / 20 && is_no_preload).then(|| {
        let advice = if gets < sets / 2 {
            "Look at its keys, and stop the application storing those that nothing asks for."
        } else {
            "Its gets miss. Check that readers and writers spell keys alike, and that items live \
             long enough to be asked for again."
        };
        let words = [
            format!("What is written to {} is hardly ever read", bucket.name),
            format!(
                "In the last {} it took {} stores, and gave {} hits.",
                duration(seconds.max(1).unsigned_abs()),
                count(sets),
                count(hits)
            ),
            advice.to_owned(),
        ];
        (bytes_in as f64, of_bucket(FindingKind::NeverRead, Severity::Info, &bucket.name, words))
    })
}

fn too_small(bucket: &BucketRoute, outlook: &SizingOutlook) -> Option<Ranked> {
    let today = outlook.sizing.today().filter(|point| point.settled)?.hit_ratio;
    let doubled = outlook.sizing.doubled()?;
    let gain = doubled.hit_ratio - today;
    (gain >= GAIN || gain >= GAIN / 2.0 && gain >= (1.0 - today) / 2.0).then(|| {
        let quota_mb = Some(doubled.quota_mb).filter(|quota| outlook.sizing.has_room_for(*quota));
        let advice = match quota_mb {
            Some(quota_mb) => format!("Raise its quota to {}.", megabytes(quota_mb)),
            None => "The cluster has no room for that. Add a node, or lower another quota.".into(),
        };
        let words = [
            format!("The quota of {} is far too small", bucket.name),
            format!(
                "Its hit ratio is {} with {}, and would be {} with twice that.",
                percent(today),
                megabytes(bucket.quota_mb),
                percent(doubled.hit_ratio)
            ),
            advice,
        ];
        let found = of_bucket(FindingKind::BucketTooSmall, Severity::Warning, &bucket.name, words);
        (gain, Finding { quota_mb, ..found })
    })
}

/// For a bucket that is not new, and holds `used` bytes, under a tenth of its quota.
fn too_large(
    bucket: &BucketRoute,
    outlook: &SizingOutlook,
    used: u64,
    watched: Duration,
) -> Option<Ranked> {
    let quarter = bucket.quota_mb.div_ceil(4);
    let effect = match outlook.sizing.at(quarter).zip(outlook.sizing.today()) {
        Some((less, today)) if less.settled && today.hit_ratio - less.hit_ratio < NO_DIFFERENCE => {
            format!("a quarter of that would give the same hit ratio, {}", percent(today.hit_ratio))
        }
        None if watched >= IDLE_FOR && outlook.traffic.gets.max(outlook.traffic.sets) < 500 => {
            "it has had hardly any traffic for an hour".to_owned()
        }
        _ => return None,
    };
    let words = [
        format!("The quota of {} is far larger than it needs", bucket.name),
        format!("It holds {} of {}, and {effect}.", bytes(used), megabytes(bucket.quota_mb)),
        format!(
            "If this is its usual traffic, lower its quota to {}, which frees {} for others.",
            megabytes(quarter),
            megabytes(bucket.quota_mb - quarter)
        ),
    ];
    let found = of_bucket(FindingKind::BucketTooLarge, Severity::Info, &bucket.name, words);
    Some((bucket.quota_mb as f64, Finding { quota_mb: Some(quarter), ..found }))
}

fn connection_limit(bucket: &BucketRoute, outlook: &SizingOutlook) -> Option<Ranked> {
    let limit = bucket.limits.connections.filter(|limit| *limit > 0)?;
    let share = outlook.connections as f64 / f64::from(limit);
    (share >= NEAR_LIMIT).then(|| {
        let [open, limit] = [outlook.connections, limit.into()].map(count);
        let words = [
            format!("{} is near its limit of connections", bucket.name),
            format!("{open} of {limit} are open at one gateway."),
            "Raise the bucket's limit, or shrink the clients' pools.".to_owned(),
        ];
        let kind = FindingKind::ConnectionsNearLimit;
        (share, of_bucket(kind, Severity::Warning, &bucket.name, words))
    })
}

pub fn all(
    bucket: &BucketRoute,
    swept: &SweptBucket,
    outlook: &SizingOutlook,
    watched: Duration,
    now: DateTime<Utc>,
) -> impl Iterator<Item = Ranked> {
    let (used, quota_mb) = (swept.bytes.unsigned_abs(), bucket.quota_mb);
    let is_roomy =
        quota_mb >= LARGE_MB && used / MB < quota_mb / 10 && swept.created_at < now - NEW_FOR;
    let large = is_roomy.then(|| too_large(bucket, outlook, used, watched)).flatten();
    let found = [never_read(bucket, outlook, now), too_small(bucket, outlook), large];
    found.into_iter().chain([connection_limit(bucket, outlook)]).flatten()
}
