//! Buckets' traffic in the last few seconds.

use std::{cmp::Reverse, collections::HashMap};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use memdeck_model::{buckets::Activity, stats::hit_ratio};
use sqlx::PgConnection;

use crate::{Result, store::OrProblem};

const SPAN: TimeDelta = TimeDelta::seconds(10);

pub(crate) struct RecentTraffic {
    /// How many of the span's seconds were reported.
    seconds: i64,
    /// Hits, misses and ops, by bucket.
    sums: HashMap<i64, [i64; 3]>,
}

impl RecentTraffic {
    /// Of these buckets, or of all.
    pub async fn read(db: &mut PgConnection, buckets: Option<&[i64]>) -> Result<Self> {
        let since = Utc::now().trunc_subsecs(0) - SPAN;
        let reported = sqlx::query_as(
            "select count(*), max(at) from reported_seconds where step = 1 and at >= $1",
        );
        let (seconds, newest): (i64, Option<DateTime<Utc>>) =
            reported.bind(since).fetch_one(&mut *db).await.or_problem()?;
        let rows: Vec<(i64, i64, i64, i64)> = sqlx::query_as(
            "select bucket_id, sum(hits)::bigint, sum(misses)::bigint, sum(hits + misses + sets + updates + deletes)::bigint
             from bucket_samples
             where step = 1 and at between $1 and $2 and ($3::bigint[] is null or bucket_id = any($3)) group by 1",
        )
        .bind(since)
        .bind(newest)
        .bind(buckets)
        .fetch_all(db)
        .await
        .or_problem()?;
        let sums = rows.into_iter().map(|(id, hits, misses, ops)| (id, [hits, misses, ops]));
        Ok(Self { seconds, sums: sums.collect() })
    }

    /// Of these buckets together. None if no gateway reported.
    pub fn of(&self, buckets: &[i64]) -> Option<Activity> {
        let sums = || buckets.iter().filter_map(|id| self.sums.get(id));
        let [hits, misses, ops] =
            [0, 1, 2].map(|column| sums().map(|sums| sums[column] as u64).sum::<u64>());
        let ops_per_second = ops as f64 / self.seconds as f64;
        (self.seconds > 0).then(|| Activity { ops_per_second, hit_ratio: hit_ratio(hits, misses) })
    }

    /// The buckets, and their hits, misses and ops, for a query to join.
    pub fn columns(&self) -> [Vec<i64>; 4] {
        let sums = |column: usize| self.sums.values().map(|sums| sums[column]).collect();
        [self.sums.keys().copied().collect(), sums(0), sums(1), sums(2)]
    }

    /// The buckets that had any ops, those with the most first.
    pub fn busiest(&self) -> Vec<i64> {
        let mut ids: Vec<i64> =
            self.sums.iter().filter(|(_, sums)| sums[2] > 0).map(|(id, _)| *id).collect();
        ids.sort_by_key(|id| (Reverse(self.sums[id][2]), *id));
        ids
    }
}
