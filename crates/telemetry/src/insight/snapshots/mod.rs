//! Stores top keys and sizing curves now and then, and reads those of a past time.

mod schedule;

use std::{cmp::Reverse, collections::HashMap, ops::RangeInclusive, sync::Arc, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    insight::{KeyOrder, Sizing, TopKey, TopKeys},
    link::KeyRates,
    names::BucketId,
    routing::Snapshot,
};
use memdeck_store::{
    Db, Result, Store, disk,
    history::Retention,
    insight_snapshots::{self, NewSnapshot, SnapshotSubject},
    internal,
};
use serde::Serialize;
use tokio::task::spawn_blocking;

use self::schedule::{LONGEST_KEPT, MAX_SUBJECTS, SnapshotSchedule};
use super::{
    sizing::{self, SizingModels, SizingOutlook},
    top_keys::{self, TopKeyLists},
};

/// A list has its first so many keys by each measure. With many lists, they share [`MAX_SUBJECTS`].
const MAX_DEPTH: usize = 20;

/// How long snapshots and findings are kept at most.
pub(crate) fn longest_kept(retention: Retention) -> Duration {
    retention.hours.min(Duration::from_secs(LONGEST_KEPT.unsigned_abs()))
}

/// Stores one kind of snapshot.
#[derive(Default)]
pub(crate) struct SnapshotWriter(tokio::sync::Mutex<SnapshotSchedule>);

impl SnapshotWriter {
    /// A worker's step. What `due` gives is asked for again if it cannot be stored.
    pub async fn store<T: Serialize + Send + Sync + 'static>(
        &self,
        store: &Store,
        retention: Retention,
        due: impl FnOnce(&mut DueSnapshots<T>) + Send + 'static,
    ) -> Result<()> {
        let mut schedule = self.0.lock().await;
        schedule.advance(Utc::now().timestamp());
        let longest: i64 = longest_kept(retention).as_secs().cast_signed();
        let mut taken = DueSnapshots { schedule: schedule.clone(), longest, rows: Vec::new() };
        let take = move || {
            due(&mut taken);
            taken
        };
        let taken: DueSnapshots<T> = spawn_blocking(take).await.map_err(internal)?;
        if !taken.rows.is_empty() {
            // What is left of the disk is for failover and alerts.
            if disk::postgres_disk_is_full() {
                return Ok(());
            }
            insight_snapshots::add(&mut *store.connect().await?, Utc::now(), &taken.rows).await?;
        }
        *schedule = taken.schedule;
        Ok(())
    }
}

/// The snapshots of one step.
pub(crate) struct DueSnapshots<T> {
    schedule: SnapshotSchedule,
    /// In seconds.
    longest: i64,
    rows: Vec<NewSnapshot<T>>,
}

impl<T> DueSnapshots<T> {
    fn offer(&mut self, subject: SnapshotSubject, figures: impl FnOnce() -> T) {
        if let Some(kept) = self.schedule.take(subject) {
            self.rows.push((subject, kept.min(self.longest), figures()));
        }
    }
}

/// Clusters come first, then nodes, then buckets, and of each the busiest.
pub(crate) fn take_top_keys(
    lists: &TopKeyLists,
    routing: &Snapshot,
    due: &mut DueSnapshots<TopKeys>,
) {
    let (current, dated): (Vec<Arc<[KeyRates]>>, TopKeys) =
        (lists.current(), lists.dated(Vec::new()));
    if dated.to.is_none() {
        return;
    }
    let names: HashMap<BucketId, &str> =
        routing.buckets.iter().map(|it| (it.id, it.name.as_str())).collect();
    let mut rows: HashMap<(u8, SnapshotSubject), Vec<&KeyRates>> = HashMap::new();
    for row in current.iter().flat_map(|list| list.iter()) {
        let Some(bucket) = routing.bucket(row.bucket) else { continue };
        let subjects = [
            SnapshotSubject::ClusterKeys(bucket.cluster),
            SnapshotSubject::NodeKeys(row.node),
            SnapshotSubject::BucketKeys(row.bucket),
        ];
        (0..).zip(subjects).for_each(|subject| rows.entry(subject).or_default().push(row));
    }
    let depth: usize = (MAX_SUBJECTS / rows.len().max(1)).clamp(1, MAX_DEPTH);
    let mut subjects: Vec<((u8, SnapshotSubject), Vec<&KeyRates>)> =
        rows.into_iter().filter(|((_, subject), _)| due.schedule.is_due(*subject)).collect();
    subjects.sort_by_cached_key(|((precedence, subject), rows)| {
        (*precedence, Reverse(rows.iter().map(|row| row.ops).sum::<f32>() as u64), *subject)
    });
    for ((_, subject), rows) in subjects {
        let items = || top_keys::rank(&names, rows.into_iter(), KeyOrder::ALL, depth);
        due.offer(subject, || TopKeys { items: items(), ..dated.clone() });
    }
}

/// The buckets with the most gets come first.
pub(crate) fn take_curves(
    models: &SizingModels,
    routing: &Snapshot,
    due: &mut DueSnapshots<Sizing>,
) {
    let mut outlooks: Vec<(SnapshotSubject, SizingOutlook)> = Vec::new();
    for bucket in &routing.buckets {
        let subject = SnapshotSubject::BucketSizing(bucket.id);
        if due.schedule.is_due(subject) {
            // The cluster's room is no part of what is stored.
            outlooks.push((subject, models.outlook(bucket.id, bucket.quota_mb, u64::MAX)));
        }
    }
    outlooks.retain(|(_, outlook)| !outlook.sizing.items.is_empty());
    outlooks.sort_by_key(|(_, outlook)| Reverse(outlook.sizing.gets));
    for (subject, outlook) in outlooks {
        due.offer(subject, || {
            let summary: String = sizing::summary(&outlook);
            Sizing { summary, max_quota_mb: None, ..outlook.sizing }
        });
    }
}

/// The times whose snapshots can stand for `at`.
pub fn shortly_before(at: DateTime<Utc>) -> RangeInclusive<DateTime<Utc>> {
    at - TimeDelta::seconds(schedule::reach((Utc::now() - at).num_seconds()))..=at
}

/// Undated and empty if none are stored of that time.
pub async fn top_keys_at(
    db: &mut Db,
    subject: SnapshotSubject,
    tenant: Option<i64>,
    at: DateTime<Utc>,
    (order, limit): (KeyOrder, usize),
) -> Result<TopKeys> {
    let found = insight_snapshots::last(db, subject, tenant, shortly_before(at)).await?;
    let mut top: TopKeys = found.map(|(_, top)| top).unwrap_or_default();
    let measure = |key: &TopKey| match order {
        KeyOrder::Ops => key.ops_per_second,
        KeyOrder::Misses => key.misses_per_second,
        KeyOrder::Size => key.value_bytes.unwrap_or(0) as f64,
    };
    top.items.retain(|key| measure(key) > 0.0);
    top.items.sort_by(|a, b| measure(b).total_cmp(&measure(a)));
    // Further down, keys would be missing that were in no other order's first.
    top.items.truncate(limit.min(MAX_DEPTH));
    Ok(top)
}

/// The last curve that was stored in `times`.
pub async fn curve_in(
    db: &mut Db,
    bucket: BucketId,
    tenant: Option<i64>,
    times: RangeInclusive<DateTime<Utc>>,
) -> Result<Option<Sizing>> {
    let found: Option<(DateTime<Utc>, Sizing)> =
        insight_snapshots::last(db, SnapshotSubject::BucketSizing(bucket), tenant, times).await?;
    Ok(found.map(|(at, sizing)| Sizing { at: Some(at), stored: true, ..sizing }))
}
