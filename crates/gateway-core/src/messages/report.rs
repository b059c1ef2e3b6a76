//! Turns the metrics into a report for each second.

use std::{
    collections::BTreeMap,
    mem,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use memdeck_model::{
    MB,
    gateways::{BufferMemory, GatewayLoad},
    limits::Refusals,
    link::{BucketCounters, ClientCommands, CopyCounters, NodeCounters, ReportedSecond},
    names::BucketId,
    trace::{KeyAccess, Trace},
};
use memdeck_protocol::sync::SyncCommands;
use rand::{SeedableRng, rngs::SmallRng};

use super::{key_samples::key_samples, shared::GatewayShared};
use crate::{
    lock,
    metrics::{CounterKind, CounterTotals, SampleBatch, TopKeySketch, adjust_sampling},
    routing::{RoutedBucket, RoutedNode, Routes},
};

/// Reads the metrics once a second.
pub struct ReportBuilder {
    sequence: u64,
    /// The start of the second that is being counted.
    second: DateTime<Utc>,
    top_keys: TopKeySketch,
    random: SmallRng,
}

impl ReportBuilder {
    pub fn new(now: Instant, wall: DateTime<Utc>) -> Self {
        let random = SmallRng::seed_from_u64(wall.timestamp_micros().cast_unsigned());
        Self {
            sequence: 0,
            second: wall.trunc_subsecs(0),
            top_keys: TopKeySketch::new(now),
            random,
        }
    }

    /// How long until the second ends.
    pub fn time_left(&self, wall: DateTime<Utc>) -> Duration {
        let left = self.second + TimeDelta::seconds(1) - wall;
        left.to_std().unwrap_or_default().min(Duration::from_secs(2))
    }

    pub fn close_second(
        &mut self,
        shared: &GatewayShared,
        routes: &Routes,
        now: Instant,
        wall: DateTime<Utc>,
    ) -> ReportedSecond {
        let (metrics, limits) = (&shared.metrics, &shared.settings.limits);
        let used = routes.buckets.values().filter(|bucket| bucket.metrics.is_used());
        let mut buckets: Vec<BucketCounters> = used.filter_map(|bucket| counters(bucket)).collect();
        let (batches, start) = (metrics.samples.take(), self.second.timestamp_micros());
        let key_samples = key_samples(&batches, routes, start, &mut self.random);
        self.add_samples(batches, routes, &mut buckets);
        let latency = metrics.latency.take();
        let load = GatewayLoad {
            connections: metrics.connections.load(Relaxed) as u64,
            ops: buckets.iter().map(BucketCounters::ops).sum(),
            latency_p50_us: latency.per_mille(500),
            latency_p99_us: latency.per_mille(990),
            memory: Some(BufferMemory {
                budget_bytes: limits.memory_bytes as u64,
                used_bytes: metrics.buffered(),
                dropped_replies: metrics.dropped_replies.load(Relaxed),
                closed_connections: metrics.closed_for_memory.load(Relaxed),
            }),
            idle_closed: limits.idle_timeout.map(|_| metrics.idle_closed.load(Relaxed)),
            ..GatewayLoad::default()
        };
        // The timer and the wall clock can disagree by a little.
        let next: DateTime<Utc> = (wall + TimeDelta::milliseconds(50)).trunc_subsecs(0);
        self.sequence += 1;
        ReportedSecond {
            sequence: self.sequence,
            at: mem::replace(&mut self.second, next),
            load,
            buckets,
            copying: routes.nodes.iter().filter_map(|node| copying(node)).collect(),
            nodes: routes.nodes.iter().filter_map(|node| service(node)).collect(),
            top_keys: self.top_keys.close_second(now),
            unknown_logins: metrics.unknown_logins.swap(0, Relaxed),
            cached: metrics.cached_names.take(),
            key_samples,
        }
    }

    /// Feeds the top keys, adds the traces to a second's `rows`, and sets each bucket's sampling so
    /// that the work stays the same however much traffic there is.
    fn add_samples(
        &mut self,
        batches: Vec<SampleBatch>,
        routes: &Routes,
        rows: &mut [BucketCounters],
    ) {
        let mut traces: BTreeMap<BucketId, Vec<KeyAccess>> = BTreeMap::new();
        for SampleBatch { picks, keys, accesses, .. } in batches {
            for (bucket, access) in accesses {
                traces.entry(bucket).or_default().push(access);
            }
            for pick in picks {
                if let Some(bucket) = routes.buckets.get(&pick.bucket).filter(|_| pick.is_whole) {
                    bucket.metrics.sampling.note_size(&keys[pick.key.clone()], &pick);
                }
                self.top_keys.add(&keys[pick.key.clone()], &pick);
            }
        }
        for row in rows.iter_mut() {
            let accesses = traces.remove(&row.bucket).unwrap_or_default();
            let bucket = routes.buckets.get(&row.bucket);
            if let Some(bucket) = bucket.filter(|_| row.ops() > 0 || !accesses.is_empty()) {
                row.trace = Some(Trace { shift: bucket.metrics.sampling.shift(), accesses });
                self.top_keys.note_traffic(row.bucket);
            }
        }
        adjust_sampling(rows, |id| {
            let bucket: &RoutedBucket = routes.buckets.get(&id)?;
            let copies: usize = bucket.replica_set(0).all.len().max(1);
            Some((&bucket.metrics.sampling, bucket.quota_mb as f64 * MB as f64 / copies as f64))
        });
    }
}

fn counters(bucket: &RoutedBucket) -> Option<BucketCounters> {
    use CounterKind::*;
    let totals = bucket.metrics.totals();
    let new = totals.since(mem::replace(&mut lock(&bucket.metrics.reported), totals));
    (new != CounterTotals::default() || totals.connections() > 0).then(|| BucketCounters {
        bucket: bucket.id,
        hits: new[GetHits],
        misses: new[GetMisses],
        sets: new.sets(),
        updates: new.sum(&[TouchHits, TouchMisses])
            + new.sum(&[IncrementHits, IncrementMisses, DecrementHits, DecrementMisses]),
        deletes: new.sum(&[DeleteHits, DeleteMisses]),
        errors: new[Errors],
        refused: Refusals {
            rate: new[RefusedByRate],
            connections: new[RefusedConnections],
            size: new[RefusedBySize],
            mode: new[RefusedByMode],
            quota: new[RefusedByQuota],
        },
        bytes_in: new[BytesIn],
        bytes_out: new[BytesOut],
        connections: totals.connections(),
        latency: bucket.metrics.latency.take(),
        timeouts: new[Timeouts],
        failed_logins: new[FailedLogins],
        coalesced_gets: new[CoalescedGets],
        trace: None,
    })
}

fn service(node: &RoutedNode) -> Option<NodeCounters> {
    let commands = Some(ClientCommands::default());
    let idle = NodeCounters { node: node.id, commands, ..NodeCounters::default() };
    let counters = NodeCounters {
        node: node.id,
        latency: node.metrics.latency.take(),
        errors: node.metrics.errors.swap(0, Relaxed),
        timeouts: node.metrics.timeouts.swap(0, Relaxed),
        commands: Some(node.metrics.take_commands()),
    };
    (counters != idle).then_some(counters)
}

fn copying(node: &RoutedNode) -> Option<CopyCounters> {
    let syncs @ SyncCommands { hits, misses, sets, deletes } = node.metrics.take_syncs();
    let counters = CopyCounters { node: node.id, hits, misses, sets, deletes };
    (syncs != SyncCommands::default()).then_some(counters)
}
