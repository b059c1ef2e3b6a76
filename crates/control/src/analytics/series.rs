//! Reads samples back as series. Counts are summed, and ratios computed from the sums.

use std::collections::HashMap;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use memdeck_model::{
    limits::Refusals,
    names::NodeId,
    stats::{NodeSeries, Point, Series, Window, hit_ratio},
};
use sqlx::{FromRow, Postgres, postgres::PgArguments, query::QueryAs};

use crate::{
    Actor, Control, Result, access::Permission, buckets, clusters, nodes, store::OrProblem,
};

#[derive(Default, FromRow)]
#[sqlx(default)]
struct PointRow {
    node_id: i64,
    at: DateTime<Utc>,
    seconds: i64,
    gets: Option<i64>,
    hits: Option<i64>,
    misses: Option<i64>,
    sets: Option<i64>,
    updates: Option<i64>,
    deletes: Option<i64>,
    evictions: Option<i64>,
    errors: Option<i64>,
    refused: Option<Vec<i64>>,
    bytes_in: Option<i64>,
    bytes_out: Option<i64>,
    items: Option<i64>,
    bytes: Option<i64>,
    limit_bytes: Option<i64>,
    connections: Option<i64>,
}

impl From<PointRow> for Point {
    fn from(row: PointRow) -> Self {
        let count = |figure: Option<i64>| figure.map(|figure| figure as u64);
        let ops: Option<i64> = [row.gets, row.sets, row.updates, row.deletes].into_iter().sum();
        Self {
            at: row.at,
            seconds: row.seconds as u32,
            ops: count(ops),
            gets: count(row.gets),
            hits: count(row.hits),
            misses: count(row.misses),
            hit_ratio: count(row.hits)
                .zip(count(row.misses))
                .and_then(|(hits, misses)| hit_ratio(hits, misses)),
            sets: count(row.sets),
            updates: count(row.updates),
            deletes: count(row.deletes),
            evictions: count(row.evictions),
            errors: count(row.errors),
            refused: row.refused.and_then(|counts| {
                let [rate, connections, size, mode, quota] =
                    <[i64; 5]>::try_from(counts).ok()?.map(|count| count as u64);
                Some(Refusals { rate, connections, size, mode, quota })
            }),
            bytes_in: count(row.bytes_in),
            bytes_out: count(row.bytes_out),
            items: count(row.items),
            bytes: count(row.bytes),
            limit_bytes: count(row.limit_bytes),
            connections: count(row.connections),
        }
    }
}

/// A window, cut into whole steps.
#[derive(Clone, Copy)]
struct Steps {
    seconds: u32,
    from: DateTime<Utc>,
    to: DateTime<Utc>,
    first_wanted: DateTime<Utc>,
}

impl Steps {
    fn of(window: Window) -> Self {
        let seconds = window.range.step_seconds();
        let step_start =
            |at: DateTime<Utc>| at - TimeDelta::seconds(at.timestamp().rem_euclid(seconds.into()));
        let to = Utc::now().trunc_subsecs(0);
        let from = step_start(to - TimeDelta::seconds(window.range.seconds().into()));
        let first_wanted =
            step_start(window.since.unwrap_or(from).clamp(from, to).trunc_subsecs(0));
        Self { seconds, from, to, first_wanted }
    }

    /// `sql` takes the stored step, the first time wanted, the drawn step and an id.
    fn query(
        self,
        sql: &'static str,
        id: i64,
    ) -> QueryAs<'static, Postgres, PointRow, PgArguments> {
        let stored: i32 = if self.seconds < 60 { 1 } else { 60 };
        sqlx::query_as(sql)
            .bind(stored)
            .bind(self.first_wanted)
            .bind(TimeDelta::seconds(self.seconds.into()))
            .bind(id)
    }

    fn series(self, rows: Vec<PointRow>) -> Series {
        let points = rows.into_iter().map(Point::from).collect();
        Series { step_seconds: self.seconds, from: self.from, to: self.to, points }
    }
}

/// A gateway's second and a node's do not begin at quite the same moment, so a count less the
/// gateways' own commands can fall below zero. What it lacks is taken from the steps beside it.
macro_rules! evened {
    ($count:literal) => {
        concat!(
            "(",
            $count,
            " - least(",
            $count,
            ", -least(0, lag(",
            $count,
            ") over in_time) - least(0, lead(",
            $count,
            ") over in_time)))::bigint as ",
            $count
        )
    };
}

macro_rules! node_points {
    ($filter:literal) => {
        concat!(
            "select node_id, at, seconds, updates, evictions, bytes_in, bytes_out, items, bytes, limit_bytes, connections, ",
            evened!("gets"), ", ", evened!("hits"), ", ", evened!("misses"), ", ", evened!("sets"), ", ", evened!("deletes"),
            " from (select node_id, date_bin($3, at, 'epoch') as at, sum(seconds) as seconds,
                    sum(gets - coalesce(own_hits + own_misses, 0)) as gets, sum(hits - coalesce(own_hits, 0)) as hits,
                    sum(misses - coalesce(own_misses, 0)) as misses, sum(sets - coalesce(own_sets, 0)) as sets,
                    sum(deletes - coalesce(own_deletes, 0)) as deletes,
                    sum(updates)::bigint as updates,
                    sum(evictions)::bigint as evictions, sum(bytes_in)::bigint as bytes_in,
                    sum(bytes_out)::bigint as bytes_out, (sum(items) / sum(seconds))::bigint as items,
                    (sum(bytes) / sum(seconds))::bigint as bytes,
                    (sum(limit_bytes) / sum(seconds))::bigint as limit_bytes,
                    (sum(connections) / sum(seconds))::bigint as connections
             from node_samples left join copy_samples using (step, node_id, at)
             where step = $1 and at >= $2 and ",
            $filter,
            " group by 2, 1) as net window in_time as (partition by node_id order by at) order by 2, 1"
        )
    };
}

const CLUSTER_POINTS: &str = concat!(
    "select at, max(seconds) as seconds, sum(gets)::bigint as gets, sum(hits)::bigint as hits,
            sum(misses)::bigint as misses, sum(sets)::bigint as sets, sum(updates)::bigint as updates,
            sum(deletes)::bigint as deletes, sum(evictions)::bigint as evictions,
            sum(bytes_in)::bigint as bytes_in, sum(bytes_out)::bigint as bytes_out, sum(items)::bigint as items,
            sum(bytes)::bigint as bytes, sum(limit_bytes)::bigint as limit_bytes,
            sum(connections)::bigint as connections
     from (",
    node_points!("cluster_id = $4"),
    ") as by_node group by at order by at"
);

/// A gateway's clock may be a little behind, so seconds with traffic count even before creation.
/// Items and bytes are those of the last sweep before the step's end that found a change.
const BUCKET_POINTS: &str = "
    with traffic as (
    select date_bin($3, r.at, 'epoch') as at, sum(r.seconds) as seconds,
           coalesce(sum(hits + misses), 0)::bigint as gets, coalesce(sum(hits), 0)::bigint as hits,
           coalesce(sum(misses), 0)::bigint as misses, coalesce(sum(sets), 0)::bigint as sets,
           coalesce(sum(updates), 0)::bigint as updates, coalesce(sum(deletes), 0)::bigint as deletes,
           coalesce(sum(errors), 0)::bigint as errors, coalesce(sum(bytes_in), 0)::bigint as bytes_in,
           coalesce(sum(bytes_out), 0)::bigint as bytes_out,
           (coalesce(sum(connections), 0) / sum(r.seconds))::bigint as connections,
           array[coalesce(sum(refused_rate), 0), coalesce(sum(refused_connections), 0), coalesce(sum(refused_size), 0),
                 coalesce(sum(refused_mode), 0), coalesce(sum(refused_quota), 0)]::bigint[] as refused
    from reported_seconds r
    left join (select * from bucket_samples where step = $1 and bucket_id = $4 and at >= $2) b on b.at = r.at
    where r.step = $1 and r.at >= $2
      and (b.at is not null or r.at > (select created_at - $1 * interval '1 s' from buckets where id = $4))
    group by 1)
    select traffic.*, level.items, level.bytes,
           (select coalesce(sum(evictions), 0)::bigint from usage_samples u
            where step = $1 and bucket_id = $4 and u.at >= traffic.at and u.at < traffic.at + $3) as evictions
    from traffic left join lateral (
        (select items, bytes, 1 as rank from usage_samples u
         where step = $1 and bucket_id = $4 and u.at < traffic.at + $3 order by u.at desc limit 1)
        union all
        (select items, bytes, 2 from usage_samples u
         where step = 60 and bucket_id = $4 and u.at < date_trunc('minute', traffic.at) order by u.at desc limit 1)
        union all
        select items, bytes, 3 from bucket_usage where bucket_id = $4 and changed_at < traffic.at
        union all
        select 0, 0, 4 where not exists (select from bucket_usage where bucket_id = $4)
        order by rank limit 1
    ) as level on true
    order by at";

impl Control {
    /// The sum of a cluster's nodes, past ones included, and so of guests' traffic too.
    pub async fn cluster_stats(
        &self,
        actor: &Actor,
        cluster: &str,
        window: Window,
    ) -> Result<Series> {
        let mut db = self.read(actor).await?;
        let (id, steps) = (clusters::id_of(&mut db, cluster).await?, Steps::of(window));
        Ok(steps.series(steps.query(CLUSTER_POINTS, id.0).fetch_all(&mut *db).await.or_problem()?))
    }

    pub async fn node_stats(&self, actor: &Actor, id: NodeId, window: Window) -> Result<Series> {
        let mut db = self.read(actor).await?;
        nodes::find(&mut db, id).await?;
        let steps = Steps::of(window);
        Ok(steps.series(
            steps
                .query(node_points!("node_id = $4"), id.0)
                .fetch_all(&mut *db)
                .await
                .or_problem()?,
        ))
    }

    /// One series for each of a cluster's present nodes.
    pub async fn stats_by_node(
        &self,
        actor: &Actor,
        cluster: &str,
        window: Window,
    ) -> Result<Vec<NodeSeries>> {
        let mut db = self.read(actor).await?;
        let (id, steps) = (clusters::id_of(&mut db, cluster).await?, Steps::of(window));
        let mut rows: HashMap<i64, Vec<PointRow>> = HashMap::new();
        for row in steps
            .query(node_points!("cluster_id = $4"), id.0)
            .fetch_all(&mut *db)
            .await
            .or_problem()?
        {
            rows.entry(row.node_id).or_default().push(row);
        }
        let series = |node: nodes::NodeRow| NodeSeries {
            node: node.id,
            series: steps.series(rows.remove(&node.id.0).unwrap_or_default()),
        };
        Ok(nodes::of_cluster(&mut db, id).await?.into_iter().map(series).collect())
    }

    /// A bucket's traffic through all gateways.
    pub async fn bucket_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let (id, steps) = (buckets::find(&mut db, actor, name).await?.id, Steps::of(window));
        Ok(steps.series(steps.query(BUCKET_POINTS, id.0).fetch_all(&mut *db).await.or_problem()?))
    }
}
