//! Reads the history back as series.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::NodeId,
    problem::Problem,
    stats::{MAX_CHARTED_NODES, NodeSeries, Point, Series, Subject, Window},
};

use super::{
    Retention,
    levels::Level,
    points,
    reader::{Reader, Whose},
    removed_nodes::ids_by_address,
    sums::{Figure, Kind, Samples, Sums},
    tiers::{Tier, ceiling, floor, time},
};
use crate::{
    Actor, Control, Result, access::Permission, buckets, clusters, nodes, store::OrProblem, tenants,
};

/// After this many seconds, a node that has given no figures for a second is not just slow.
const OVERDUE: i64 = 3;
/// The end of time, as far as samples go.
const LAST_TIME: i64 = 1 << 33;

/// A window, cut into steps. The first and the last may be parts of one.
struct Steps {
    length: i64,
    from: i64,
    to: i64,
    /// What must be read.
    wanted: Range<i64>,
    now: i64,
}

impl Steps {
    /// The step suits the range, unless samples that fine are no longer kept. An end of the window
    /// that falls within the finest sample kept of its time moves out to take all of that in.
    fn of(window: Window, retention: Retention) -> Self {
        let now = Utc::now().timestamp();
        let finest = |at: i64| {
            let kept = Tier::ALL.into_iter().find(|tier| at >= retention.shown_from(*tier, now));
            kept.unwrap_or(Tier::Hours).step()
        };
        let until = window.until.map(|until| until.timestamp().clamp(0, LAST_TIME));
        let start = until.unwrap_or(now) - i64::from(window.range.seconds());
        let length = finest(start).max(window.range.step_seconds().into());
        let (from, to) = match until {
            Some(until) => (floor(start, finest(start)), ceiling(until, finest(until))),
            // A live page gets its first step anew only as each minute begins.
            None => (floor(start, finest(start).max(length.min(Tier::Minutes.step()))), now),
        };
        let first = window.since.map_or(from, |since| floor(since.timestamp().min(to), length));
        let wanted = first.max(from).max(retention.shown_from(Tier::Hours, now))..to;
        Self { length, from, to, wanted, now }
    }

    async fn read(&self, reader: &mut Reader, whose: Whose<'_>) -> Result<Samples> {
        reader.steps(whose, self.wanted.clone(), self.length).await
    }

    /// Adds the subjects together.
    async fn read_as_one(
        &self,
        reader: &mut Reader,
        whose: Whose<'_>,
    ) -> Result<BTreeMap<i64, Sums>> {
        let mut steps: BTreeMap<i64, Sums> = BTreeMap::new();
        for (key, sums) in self.read(reader, whose).await? {
            *steps.entry(key.at).or_default() += &sums;
        }
        Ok(steps)
    }

    fn series(&self, mut points: Vec<Point>) -> Series {
        let (from, to) = (time(self.from), time(self.to));
        points.iter_mut().take(1).for_each(|first| first.at = first.at.max(from));
        Series { step_seconds: self.length as u32, from, to, points }
    }

    /// A series for each of these nodes or clusters, in their order. Each has all the ids it has had.
    async fn of_servers(
        &self,
        reader: &mut Reader,
        kind: Kind,
        servers: &[Vec<i64>],
    ) -> Result<Vec<Series>> {
        let reported = self.read_as_one(reader, Whose::GATEWAYS).await?;
        let mut by_id: HashMap<i64, Vec<(i64, Sums)>> = HashMap::new();
        for (key, sums) in self.read(reader, Whose::These(kind, &servers.concat())).await? {
            if sums.get(Figure::Seconds).is_some() || key.at + OVERDUE <= self.now {
                by_id.entry(key.subject).or_default().push((key.at, sums));
            }
        }
        let point = if kind == Kind::Cluster { points::of_cluster } else { points::of_node };
        let series = |ids: &Vec<i64>| {
            let mut steps: BTreeMap<i64, Sums> = BTreeMap::new();
            for (at, sums) in ids.iter().filter_map(|id| by_id.get(id)).flatten() {
                *steps.entry(*at).or_default() += sums;
            }
            let mut steps: Vec<(i64, Sums)> = steps.into_iter().collect();
            points::take_off_own(&mut steps);
            let points = steps.iter().filter_map(|(at, sums)| point(*at, sums, reported.get(at)));
            self.series(points.collect())
        };
        Ok(servers.iter().map(series).collect())
    }

    /// One series for these subjects together. Before `created`, only steps with traffic count:
    /// a gateway's clock may be a little behind, and an application may have had other buckets.
    async fn of_buckets(
        &self,
        reader: &mut Reader,
        kind: Kind,
        ids: &[i64],
        created: DateTime<Utc>,
    ) -> Result<Series> {
        let whose = Whose::These(kind, ids);
        let reported = self.read_as_one(reader, Whose::GATEWAYS).await?;
        let mut steps = self.read_as_one(reader, whose).await?;
        let mut level = Level::present(reader.db(), kind, ids).await?;
        let later = reader.totals(whose, self.wanted.end..LAST_TIME).await?;
        later.values().for_each(|sums| level.undo(sums));

        let (mut points, idle) = (Vec::new(), Sums::default());
        for (at, reported) in reported.iter().rev() {
            steps.split_off(&(at + 1)).values().for_each(|sums| level.undo(sums));
            let end = (at + self.length).min(self.to);
            let sums = steps.get(at).or((end > created.timestamp()).then_some(&idle));
            let known = (end > level.known_from).then_some(level);
            points.extend(sums.and_then(|sums| points::of_buckets(*at, sums, reported, known)));
        }
        points.reverse();
        Ok(self.series(points))
    }
}

impl Control {
    async fn look_back(
        &self,
        actor: &Actor,
        permission: Permission,
        window: Window,
    ) -> Result<(Reader, Steps)> {
        actor.require(permission)?;
        Ok((self.reader().await?, Steps::of(window, self.0.retention)))
    }

    pub async fn stats(&self, actor: &Actor, subject: &Subject, window: Window) -> Result<Series> {
        match subject {
            Subject::Cluster(name) => self.cluster_stats(actor, name, window).await,
            Subject::Node(id) => self.node_stats(actor, *id, window).await,
            Subject::Bucket(name) => self.bucket_stats(actor, name, window).await,
            Subject::Tenant(name) => self.tenant_stats(actor, name, window).await,
            Subject::Application(name) => self.application_stats(actor, name, window).await,
        }
    }

    /// The sum of a cluster's nodes, past ones included, and so of guests' traffic too.
    async fn cluster_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        let id = clusters::id_of(reader.db(), name).await?;
        Ok(steps
            .of_servers(&mut reader, Kind::Cluster, &[vec![id.0]])
            .await?
            .pop()
            .unwrap_or_default())
    }

    /// Of its address, so also of a node that was removed, and from before one came back.
    async fn node_stats(&self, actor: &Actor, id: NodeId, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        let ids = ids_by_address(reader.db(), &[id]).await?;
        if ids.iter().all(Vec::is_empty) {
            return Err(nodes::missing(id));
        }
        Ok(steps.of_servers(&mut reader, Kind::Node, &ids).await?.pop().unwrap_or_default())
    }

    /// One series for each of these nodes.
    pub async fn stats_of_nodes(
        &self,
        actor: &Actor,
        nodes: &[NodeId],
        window: Window,
    ) -> Result<Vec<NodeSeries>> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        if nodes.len() > MAX_CHARTED_NODES {
            let message = format!("Choose at most {MAX_CHARTED_NODES} nodes.");
            return Err(Problem::invalid("nodes", message));
        }
        let ids = ids_by_address(reader.db(), nodes).await?;
        let series = steps.of_servers(&mut reader, Kind::Node, &ids).await?;
        Ok(nodes.iter().zip(series).map(|(&node, series)| NodeSeries { node, series }).collect())
    }

    /// A bucket's traffic through all gateways.
    async fn bucket_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let bucket = buckets::find(reader.db(), actor, name).await?;
        steps.of_buckets(&mut reader, Kind::Bucket, &[bucket.id.0], bucket.created_at).await
    }

    /// The sum of the buckets that a tenant had at each time.
    async fn tenant_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let created = tenants::find_for(reader.db(), actor, name).await?.created_at;
        let id = sqlx::query_scalar("select id from tenants where name = $1").bind(name);
        let id: i64 = id.fetch_one(reader.db()).await.or_problem()?;
        steps.of_buckets(&mut reader, Kind::Tenant, &[id], created).await
    }

    /// The sum of the buckets that had this label at each time. For a tenant's people, it is the
    /// sum of their own that have it now.
    async fn application_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let kind = if actor.tenant_id().is_some() { Kind::Bucket } else { Kind::Application };
        let query = sqlx::query_as(
            r#"select array_agg(distinct subject), min(created_at) from buckets join bucket_subjects on bucket_id = id
               where application collate "C" = $1 and ($2::bigint is null or tenant_id = $2) and kind = $3
               group by application"#,
        );
        let query = query.bind(name).bind(actor.tenant_id()).bind(kind);
        let found: Option<(Vec<i64>, DateTime<Utc>)> =
            query.fetch_optional(reader.db()).await.or_problem()?;
        let (ids, created) = found
            .ok_or_else(|| Problem::not_found(format!("There is no application named {name}.")))?;
        steps.of_buckets(&mut reader, kind, &ids, created).await
    }
}
