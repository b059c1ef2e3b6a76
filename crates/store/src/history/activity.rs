//! Buckets' and nodes' traffic in the last few seconds.

use std::{cmp::Reverse, collections::HashMap, ops::Range};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use memdeck_model::{
    buckets::Activity,
    names::{ClusterId, NodeId},
    stats::hit_ratio,
};
use memdeck_planner::restart_order::ReadCounts;

use super::{reader::rows_of, sums::SampleKind, tiers::time};
use crate::{Db, Result, clusters, sql};

const SPAN: TimeDelta = TimeDelta::seconds(10);

pub struct RecentTraffic {
    /// How many of the span's seconds were reported.
    seconds: i64,
    /// Hits, misses and ops, by bucket.
    sums: HashMap<i64, [i64; 3]>,
}

impl RecentTraffic {
    /// Of these buckets, or of all.
    pub async fn read(db: &mut Db, buckets: Option<&[i64]>) -> Result<Self> {
        let since = Utc::now().trunc_subsecs(0) - SPAN;
        let (seconds, times) = reported_since(db, since).await?;
        let rows = traffic(db, SampleKind::Bucket, buckets, times).await?;
        let sums = rows.into_iter().map(|(id, _, hits, misses, ops)| (id, [hits, misses, ops]));
        Ok(Self { seconds, sums: sums.collect() })
    }

    /// Of these buckets together. None if no gateway reported.
    pub fn of(&self, buckets: &[i64]) -> Option<Activity> {
        let sums = || buckets.iter().filter_map(|id| self.sums.get(id));
        activity(self.seconds, [0, 1, 2].map(|column| sums().map(|sums| sums[column] as u64).sum()))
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

/// How many seconds gateways have reported from `since` on, and the span of those.
async fn reported_since(db: &mut Db, since: DateTime<Utc>) -> Result<(i64, Range<DateTime<Utc>>)> {
    const SQL: &str = "
        select count(*), max(at) + interval '1 second' from measured_seconds
        where kind = $1 and at >= $2";
    let (seconds, end): (i64, Option<_>) = sql!(SQL, SampleKind::Gateways, since).one(db).await?;
    Ok((seconds, since..end.unwrap_or(since)))
}

/// Of all its buckets, from the Unix time `since` on.
pub async fn reads_of_cluster(db: &mut Db, cluster: ClusterId, since: i64) -> Result<ReadCounts> {
    let buckets: Vec<i64> = clusters::bucket_ids(db, cluster).await?;
    let (seconds, times) = reported_since(db, time(since)).await?;
    let mut counts = ReadCounts { seconds: seconds.unsigned_abs(), ..ReadCounts::default() };
    for (_, _, hits, misses, _) in traffic(db, SampleKind::Bucket, Some(&buckets), times).await? {
        counts.hits += hits.unsigned_abs();
        counts.misses += misses.unsigned_abs();
    }
    Ok(counts)
}

/// A subject, its own count of seconds, and its hits, misses and ops less the gateways' own.
type TrafficRow = (i64, i64, i64, i64, i64);

/// Far cheaper than adding up whole samples, as every list of buckets or nodes needs it.
async fn traffic(
    db: &mut Db,
    kind: SampleKind,
    subjects: Option<&[i64]>,
    times: Range<DateTime<Utc>>,
) -> Result<Vec<TrafficRow>> {
    let text: String = traffic_query(subjects.is_some());
    sql!(built text, || [false, true].map(traffic_query).into(); times.start, times.end, kind, subjects)
        .all(db).await
}

fn activity(seconds: i64, [hits, misses, ops]: [u64; 3]) -> Option<Activity> {
    let ops_per_second = ops as f64 / seconds as f64;
    (seconds > 0).then(|| Activity { ops_per_second, hit_ratio: hit_ratio(hits, misses) })
}

pub async fn of_nodes(db: &mut Db, nodes: &[NodeId]) -> Result<Vec<(NodeId, Activity)>> {
    let nodes: Vec<i64> = nodes.iter().map(|node| node.0).collect();
    let now = Utc::now().trunc_subsecs(0);
    let rows = traffic(db, SampleKind::Node, Some(&nodes), now - SPAN..now).await?;
    let described = rows.into_iter().filter_map(|(id, seconds, hits, misses, ops)| {
        Some((NodeId(id), activity(seconds, [hits, misses, ops].map(|sum| sum as u64))?))
    });
    Ok(described.collect())
}

fn traffic_query(chosen: bool) -> String {
    let net = |plus: &[&str], minus: &[&str]| {
        let sum = |name: &&str| format!("coalesce(sum({name}), 0)");
        let plus: Vec<String> = plus.iter().map(sum).collect();
        let terms: Vec<String> =
            [plus.join(" + ")].into_iter().chain(minus.iter().map(sum)).collect();
        format!("least(greatest({}, 0), 1e14)::bigint", terms.join(" - "))
    };
    let counts = [
        net(&["seconds"], &[]),
        net(&["hits"], &["own_hits"]),
        net(&["misses"], &["own_misses"]),
        net(
            &["hits", "misses", "sets", "updates", "deletes"],
            &["own_hits", "own_misses", "own_sets", "own_deletes"],
        ),
    ];
    let rows = rows_of("samples_by_second", (1, 2), chosen);
    format!("select subject, {} from ({rows}) as samples group by 1", counts.join(", "))
}
