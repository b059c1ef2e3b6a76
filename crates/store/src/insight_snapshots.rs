//! Top keys and sizing curves, as they were at past times.

use std::ops::RangeInclusive;

use chrono::{DateTime, Utc};
use memdeck_model::names::{BucketId, ClusterId, NodeId};
use serde::{Serialize, de::DeserializeOwned};
use sqlx::types::Json;

use crate::{Db, Result, sql};

/// What a snapshot is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(into = "(&'static str, i64)")]
pub enum SnapshotSubject {
    ClusterKeys(ClusterId),
    NodeKeys(NodeId),
    BucketKeys(BucketId),
    BucketSizing(BucketId),
}

impl From<SnapshotSubject> for (&'static str, i64) {
    fn from(subject: SnapshotSubject) -> Self {
        match subject {
            SnapshotSubject::ClusterKeys(id) => ("cluster-keys", id.0),
            SnapshotSubject::NodeKeys(id) => ("node-keys", id.0),
            SnapshotSubject::BucketKeys(id) => ("bucket-keys", id.0),
            SnapshotSubject::BucketSizing(id) => ("bucket-sizing", id.0),
        }
    }
}

/// A subject, for how many seconds its snapshot is kept, and its figures.
pub type NewSnapshot<T> = (SnapshotSubject, i64, T);

/// Figures say from when they are in `from` or `since`. If their bucket has changed its tenant
/// since then, they are neither tenant's.
pub async fn add<T: Serialize>(
    db: &mut Db,
    at: DateTime<Utc>,
    snapshots: &[NewSnapshot<T>],
) -> Result<()> {
    const SQL: &str = "
        insert into insight_snapshots
        select whose.kind, subject_id, b.tenant_id, $1::timestamptz,
               $1::timestamptz + (it ->> 1)::bigint * interval '1 second', it -> 2
        from jsonb_array_elements($2) as it
        cross join lateral (select it -> 0 ->> 0 as kind, (it -> 0 ->> 1)::bigint as subject_id) as whose
        left join buckets b on b.id = subject_id and whose.kind like 'bucket-%' and not exists (
            select from events e where e.subject = b.name and e.kind = 'bucket.transferred-in'
              and e.at >= coalesce(it -> 2 ->> 'from', it -> 2 ->> 'since')::timestamptz)";
    sql!(SQL, at, Json(snapshots)).execute(db).await
}

/// The last in `times`, with its time. A `tenant` finds only those of its own time with a bucket.
pub async fn last<T: DeserializeOwned + 'static>(
    db: &mut Db,
    subject: SnapshotSubject,
    tenant: Option<i64>,
    times: RangeInclusive<DateTime<Utc>>,
) -> Result<Option<(DateTime<Utc>, T)>> {
    const SQL: &str = "
        select at, figures from insight_snapshots
        where kind = $1 and subject_id = $2 and ($3::bigint is null or tenant_id = $3)
          and at between $4 and $5
        order by at desc limit 1";
    let (kind, id): (&str, i64) = subject.into();
    let found: Option<(DateTime<Utc>, Json<T>)> =
        sql!(SQL, kind, id, tenant, times.start(), times.end()).optional(db).await?;
    Ok(found.map(|(at, Json(figures))| (at, figures)))
}
