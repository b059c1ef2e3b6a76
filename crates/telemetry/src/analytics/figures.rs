//! One point for every node, cluster or bucket over the last while, for alerts and findings.

use std::{collections::HashMap, ops::Range};

use chrono::Utc;
use memdeck_model::{
    MB,
    names::{BucketId, ClusterId, NodeId},
    stats::Point,
};
use memdeck_store::{
    Result,
    history::{
        levels::Level,
        reader::{Reader, Whose},
        sums::{Kind, Sums},
        tiers::{Tier, floor},
    },
    sql,
};

use super::{history::History, points};

/// Seconds are always kept for this long. A longer while begins with a whole minute.
const EXACT_SECONDS: u32 = 300;

/// What the subjects of one kind did lately.
struct Lately {
    times: Range<i64>,
    sums: HashMap<i64, Sums>,
    reported: Option<Sums>,
}

impl Lately {
    async fn read(reader: &mut Reader, kind: Kind, seconds: u32) -> Result<Self> {
        let now = Utc::now().timestamp();
        let tier = if seconds > EXACT_SECONDS { Tier::Minutes } else { Tier::Seconds };
        let times = floor(now - i64::from(seconds), tier.step())..now;
        let reported = reader.totals(Whose::GATEWAYS, times.clone()).await?.into_values().next();
        let sums = reader.totals(Whose::Every(kind), times.clone()).await?;
        let sums = sums.into_iter().map(|(key, sums)| (key.subject, sums)).collect();
        Ok(Self { times, sums, reported })
    }

    /// In the order of `ids`.
    fn of_servers<Id: From<i64>>(
        mut self,
        ids: impl Iterator<Item = i64>,
        point: fn(i64, &Sums, Option<&Sums>) -> Option<Point>,
    ) -> Vec<(Id, Point)> {
        ids.filter_map(|id| {
            let mut step = [(self.times.start, self.sums.remove(&id)?)];
            points::take_off_own(&mut step);
            Some((id.into(), point(step[0].0, &step[0].1, self.reported.as_ref())?))
        })
        .collect()
    }
}

impl History {
    /// Every present node of which something was measured.
    pub(crate) async fn node_figures(&self, seconds: u32) -> Result<Vec<(NodeId, Point)>> {
        let lately = Lately::read(&mut self.reader().await?, Kind::Node, seconds).await?;
        let snapshot = self.hub.snapshot();
        let nodes = snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes);
        Ok(lately.of_servers(nodes.map(|node| node.id.0), points::of_node))
    }

    /// Every present cluster of which something was measured.
    pub(crate) async fn cluster_figures(&self, seconds: u32) -> Result<Vec<(ClusterId, Point)>> {
        let lately = Lately::read(&mut self.reader().await?, Kind::Cluster, seconds).await?;
        let snapshot = self.hub.snapshot();
        let ids = snapshot.clusters.iter().map(|cluster| cluster.id.0);
        Ok(lately.of_servers(ids, points::of_cluster))
    }

    /// Every bucket that had traffic or holds something, with its present use and quota. There
    /// are none if no gateway reported.
    pub(crate) async fn bucket_figures(&self, seconds: u32) -> Result<Vec<(BucketId, Point)>> {
        let mut reader = self.reader().await?;
        let Lately { times, sums, reported } =
            Lately::read(&mut reader, Kind::Bucket, seconds).await?;
        let active: Vec<i64> = sums.keys().copied().collect();
        let rows: Vec<(i64, i64, i64, i64)> = sql!(
            "select id, coalesce(items, 0), coalesce(bytes, 0), quota_mb
             from buckets left join bucket_usage on bucket_id = id
             where bytes > 0 or id in (select unnest($1)) order by id",
            active
        )
        .all(reader.db())
        .await?;
        let idle = Sums::default();
        let figures = rows.into_iter().filter_map(|(id, items, bytes, quota_mb)| {
            let quota = i128::from(quota_mb) * i128::from(MB);
            let level = Level { items: items.into(), bytes: bytes.into(), quota, known_from: 0 };
            let sums = sums.get(&id).unwrap_or(&idle);
            let point = points::of_buckets(times.start, sums, reported.as_ref()?, Some(level))?;
            Some((BucketId(id), point))
        });
        Ok(figures.collect())
    }

    /// The point of any bucket that [`Self::bucket_figures`] leaves out. None if no gateway reported.
    pub(crate) async fn idle_bucket_figures(&self, seconds: u32) -> Result<Option<Point>> {
        let now = Utc::now().timestamp();
        let times = now - i64::from(seconds)..now;
        let reported = self.reader().await?.totals(Whose::GATEWAYS, times.clone()).await?;
        let idle =
            |reported: Sums| points::of_buckets(times.start, &Sums::default(), &reported, None);
        Ok(reported.into_values().next().and_then(idle).map(|it| Point { bytes: Some(0), ..it }))
    }
}
