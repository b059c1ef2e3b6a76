//! The history of what buckets hold. Only changes are stored, so an idle bucket costs nothing, and
//! a past level is the present one less the changes since.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use memdeck_model::names::{BucketId, ClusterId};

use super::{
    sums::{Figure, SampleKey, SampleKind, Sums},
    tiers::Retention,
    writer::HistoryWriter,
};
use crate::{Db, Result, Store, sql};

/// Brings `levels` up to date with the buckets, and gives the changes.
const RECORD: &str = "
    with present as (
        select kind, subject, least(coalesce(sum(items), 0), 1e18)::bigint as items,
               least(coalesce(sum(bytes), 0), 1e18)::bigint as bytes, least(sum(quota_mb) * 1048576, 1e18)::bigint as quota
        from bucket_subjects left join bucket_usage using (bucket_id) join buckets on id = bucket_id group by 1, 2
    ), changed as (
        select kind, subject, new.items, new.bytes, new.quota,
               coalesce(new.items, 0) - coalesce(old.items, 0) as items_change,
               coalesce(new.bytes, 0) - coalesce(old.bytes, 0) as bytes_change,
               coalesce(new.quota, 0) - coalesce(old.quota, 0) as quota_change
        from present new full join levels old using (kind, subject)
        where (new.items, new.bytes, new.quota) is distinct from (old.items, old.bytes, old.quota)
    ), gone as (
        delete from levels where (kind, subject) in (select kind, subject from changed where quota is null)
    ), kept as (
        insert into levels select kind, subject, items, bytes, quota from changed where quota is not null
        on conflict (kind, subject) do update set items = excluded.items, bytes = excluded.bytes, quota = excluded.quota
    )
    select kind, subject, items_change, bytes_change, quota_change from changed";

const CHANGES: [Figure; 3] = [Figure::ItemsChange, Figure::BytesChange, Figure::QuotaChange];

/// What some buckets hold together.
#[derive(Clone, Copy, Default)]
pub struct Level {
    pub items: i128,
    pub bytes: i128,
    /// Zero before it was first recorded.
    pub quota: i128,
    /// Items and bytes are unknown before this Unix time.
    pub known_from: i64,
}

impl Level {
    pub async fn present(db: &mut Db, kind: SampleKind, ids: &[i64]) -> Result<Self> {
        const SQL: &str = "
            select items, bytes, quota, known_from from levels where kind = $1 and subject = any($2)";
        let rows: Vec<(i64, i64, i64, Option<DateTime<Utc>>)> =
            sql!(SQL, kind, ids).all(db).await?;
        Ok(rows.into_iter().fold(Self::default(), |sum, (items, bytes, quota, known_from)| Self {
            items: sum.items + i128::from(items),
            bytes: sum.bytes + i128::from(bytes),
            quota: sum.quota + i128::from(quota),
            known_from: sum.known_from.max(known_from.map_or(0, |at| at.timestamp())),
        }))
    }

    /// Goes back to before the changes in `sums`.
    pub fn undo(&mut self, sums: &Sums) {
        let levels = [&mut self.items, &mut self.bytes, &mut self.quota];
        for (level, change) in levels.into_iter().zip(CHANGES) {
            *level -= sums.get(change).unwrap_or(0);
        }
    }
}

/// The items that a bucket has lost for room.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Evicted {
    pub by_quota: u64,
    /// By their own LRU.
    pub by_nodes: u64,
}

/// The transaction in which a sweep stores what it found.
pub struct SweepRecord(HistoryWriter);

impl SweepRecord {
    pub async fn begin(store: &Store, retention: Retention) -> Result<Self> {
        HistoryWriter::begin(store, retention).await.map(Self)
    }

    pub fn db(&mut self) -> &mut Db {
        self.0.db()
    }

    /// Adds to the history how `bucket_usage` and the quotas have changed, and these evictions.
    pub async fn commit(self, cluster: ClusterId, lost: &HashMap<BucketId, Evicted>) -> Result<()> {
        let Self(mut writer) = self;
        // Clusters are swept side by side, and a tenant may have buckets in several.
        sql!("select from rolled_up for update").execute(writer.db()).await?;
        let changes: Vec<(SampleKind, i64, i64, i64, i64)> = sql!(RECORD).all(writer.db()).await?;
        let at = Utc::now().timestamp();
        for (kind, subject, items, bytes, quota) in changes {
            let mut sums = Sums::default();
            let moved = CHANGES.into_iter().zip([items, bytes, quota]).filter(|(_, by)| *by != 0);
            moved.for_each(|(figure, by)| sums.add(figure, by));
            writer.add(SampleKey { at, kind, subject }, &sums);
        }

        let buckets: Vec<i64> = lost.keys().map(|bucket| bucket.0).collect();
        let mut subjects = writer.subjects_of(&buckets).await?;
        for (bucket, evicted) in lost {
            let by_quota = (Figure::QuotaEvictions, evicted.by_quota);
            let sums = Sums::of_counts([by_quota, (Figure::NodeEvictions, evicted.by_nodes)]);
            for (kind, subject) in subjects.remove(&bucket.0).unwrap_or_default() {
                writer.add(SampleKey { at, kind, subject }, &sums);
            }
            // The cluster has its nodes' own count of the others.
            if evicted.by_quota > 0 {
                let key = SampleKey { at, kind: SampleKind::Cluster, subject: cluster.0 };
                writer.add(key, &Sums::of_counts([by_quota]));
            }
        }
        writer.commit().await
    }
}
