//! Gathers what a cluster holds and how it has grown, for the planner to project.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use memdeck_model::{
    MB, capacity::ClusterOutlook, clusters::Cluster, names::ClusterId, nodes::NodeFacts,
    people::Permission,
};
use memdeck_planner::capacity::{
    growth::{DAY, MemoryGrowth, MemoryPoint, fit_growth},
    resize::{PlannedBucket, cluster_outlook},
    trend::{ClusterMemory, PastGrowth, memory_trend},
};
use memdeck_reconciler::catalogs::live_facts;
use memdeck_store::{
    Db, Result, clusters, headroom,
    history::{Figure, HistoryReader, SampleFilter, SampleKey, SampleKind, Sums, tiers::floor},
    loans::{self, LoanRow},
    nodes,
};
use memdeck_supervisor::lock;

use super::service::CapacityService;
use crate::Actor;

/// How far back a fit looks and in which steps, in seconds. A young cluster has only the second.
const PERIODS: [(i64, i64); 2] = [(7 * DAY, 3600), (DAY, 300)];
const FIT_KEPT: Duration = Duration::from_secs(60);
/// Nodes that have evicted within this many seconds are full.
const EVICTING_SECONDS: i64 = 300;

impl CapacityService {
    /// Of every cluster.
    pub async fn outlook(&self, actor: &Actor) -> Result<Vec<ClusterOutlook>> {
        actor.require(Permission::View)?;
        let mut reader = HistoryReader::open(&self.store).await?;
        let mut all: Vec<Cluster> = clusters::all(reader.db()).await?;
        headroom::measure(reader.db(), &mut all, |id| self.board.facts(id)).await?;
        let mut outlooks: Vec<ClusterOutlook> = Vec::new();
        for cluster in all {
            outlooks.push(self.project(&mut reader, cluster).await?);
        }
        Ok(outlooks)
    }

    pub async fn cluster_outlook(&self, actor: &Actor, cluster: &str) -> Result<ClusterOutlook> {
        actor.require(Permission::View)?;
        let mut reader = HistoryReader::open(&self.store).await?;
        let cluster = headroom::measured(reader.db(), cluster, |id| self.board.facts(id)).await?;
        self.project(&mut reader, cluster).await
    }

    async fn project(
        &self,
        reader: &mut HistoryReader,
        cluster: Cluster,
    ) -> Result<ClusterOutlook> {
        let (now, id): (DateTime<Utc>, [i64; 1]) = (Utc::now(), [cluster.id.0]);
        let rows: Vec<LoanRow> = loans::of_cluster(reader.db(), cluster.id).await?;
        let mut memory: ClusterMemory = self.memory(reader.db(), &cluster, &rows).await?;
        let lately = now.timestamp() - EVICTING_SECONDS..now.timestamp();
        let lately = reader.totals(SampleFilter::These(SampleKind::Cluster, &id), lately).await?;
        memory.evicts = lately.values().any(|sums| sums.or_zero(Figure::Evictions) > 0);
        let past = self.past_growth(reader, cluster.id, &rows, now.timestamp()).await?;
        let planned = |row: LoanRow| PlannedBucket {
            curve: self.models.miss_curve(row.id, row.quota_mb),
            name: row.name,
            tenant: row.tenant,
            quota_mb: row.quota_mb,
            borrowed_mb: row.borrowed_mb,
            bytes: row.bytes,
        };
        let buckets: Vec<PlannedBucket> = rows.into_iter().map(planned).collect();
        Ok(cluster_outlook(cluster.name, &memory, memory_trend(&memory, past, now), buckets))
    }

    async fn memory(
        &self,
        db: &mut Db,
        cluster: &Cluster,
        buckets: &[LoanRow],
    ) -> Result<ClusterMemory> {
        let mut records = nodes::of_cluster(db, cluster.id).await?;
        records
            .retain(|it| (it.placement.is_some() || it.joining) && !it.failed_over && !it.leaving);
        let facts: Vec<NodeFacts> = records.iter().map(|it| live_facts(&self.board, it)).collect();
        let total = |figure: fn(&NodeFacts) -> Option<u64>| -> Option<f64> {
            let sum: Option<f64> =
                facts.iter().map(|it| figure(it).map(|bytes| bytes as f64)).sum();
            sum.filter(|_| !facts.is_empty())
        };
        let bytes = |mb: u64| mb as f64 * MB as f64;
        let room = |row: &LoanRow| bytes(row.quota_mb) - row.bytes as f64;
        let borrowed: f64 =
            buckets.iter().map(|row| (-room(row)).clamp(0.0, bytes(row.borrowed_mb))).sum();
        Ok(ClusterMemory {
            nodes: facts.len() as u32,
            capacity: total(NodeFacts::capacity_bytes),
            used: total(NodeFacts::stored_bytes).map(|used| (used - borrowed).max(0.0)),
            unmanaged: cluster.outside_mb.map(bytes),
            quota_room: buckets.iter().map(|row| room(row).max(0.0)).reduce(|a, b| a + b),
            has_flash: cluster.flash_mb > 0,
            evicts: false,
        })
    }

    async fn past_growth(
        &self,
        reader: &mut HistoryReader,
        cluster: ClusterId,
        buckets: &[LoanRow],
        now: i64,
    ) -> Result<Option<PastGrowth>> {
        lock(&self.fits).retain(|_, (at, _)| at.elapsed() < FIT_KEPT);
        let kept: Option<Option<PastGrowth>> =
            lock(&self.fits).get(&cluster).map(|(_, past)| *past);
        if let Some(past) = kept {
            return Ok(past);
        }
        let mut past: Option<PastGrowth> = None;
        if let Some(growth) = fit(reader, cluster, now).await? {
            let ids: Vec<i64> = buckets.iter().map(|row| row.id.0).collect();
            let whose = SampleFilter::These(SampleKind::Bucket, &ids);
            let totals = reader.totals(whose, growth.from.at..growth.to.at).await?;
            let changes = totals.values().filter_map(|sums| sums.get(Figure::BytesChange));
            past = Some(PastGrowth { growth, of_buckets: changes.sum::<i128>() as f64 });
        }
        lock(&self.fits).insert(cluster, (Instant::now(), past));
        Ok(past)
    }
}

fn memory_point((key, sums): (&SampleKey, &Sums)) -> Option<MemoryPoint> {
    let seconds: u64 = sums.count(Figure::Seconds).filter(|seconds| *seconds > 0)?;
    let mean = |level: Figure| sums.get(level).map(|sum| sum as f64 / seconds as f64);
    Some(MemoryPoint {
        at: key.at,
        bytes: mean(Figure::Bytes)?,
        limit_bytes: mean(Figure::LimitBytes)?,
    })
}

async fn fit(
    reader: &mut HistoryReader,
    cluster: ClusterId,
    now: i64,
) -> Result<Option<MemoryGrowth>> {
    let id: [i64; 1] = [cluster.0];
    for (period, step) in PERIODS {
        let whose = SampleFilter::These(SampleKind::Cluster, &id);
        let steps = reader.steps(whose, floor(now - period, step)..now, step).await?;
        let points: Vec<MemoryPoint> = steps.iter().filter_map(memory_point).collect();
        if let Some(growth) = fit_growth(&points) {
            return Ok(Some(growth));
        }
    }
    Ok(None)
}
