//! What a gateway knows of itself, for its admin port and its reports.

use std::{
    collections::BTreeMap,
    sync::Mutex,
    time::{Instant, SystemTime},
};

use memdeck_gateway_core::{lock, routing::Routes};
use memdeck_model::{
    gateways::GatewayLoad,
    link::{BucketCounters, Position, ReportedSecond},
    names::BucketId,
};

/// The most buckets that have series of their own. The others count in the sums alone.
const MAX_COUNTED_BUCKETS: usize = 1000;

pub struct GatewayStatus {
    pub started: SystemTime,
    /// The figures of the last second, with what the gateway says of itself in every report.
    pub load: Mutex<GatewayLoad>,
    pub last_call: Mutex<LastFollowCall>,
    pub totals: Mutex<TrafficTotals>,
}

#[derive(Clone, Default)]
pub struct LastFollowCall {
    pub position: Position,
    /// When the control server had last answered.
    pub contact: Option<Instant>,
}

/// The sums of all reported seconds. They outlast a bucket that is deleted.
#[derive(Clone, Debug, Default)]
pub struct TrafficTotals {
    pub all: BucketCounters,
    /// Without latencies.
    pub buckets: BTreeMap<BucketId, BucketCounters>,
}

impl Default for GatewayStatus {
    fn default() -> Self {
        let (load, last_call, totals) = Default::default();
        Self { started: SystemTime::now(), load, last_call, totals }
    }
}

impl GatewayStatus {
    pub fn note_call(&self, position: &Position, contact: Option<Instant>) {
        *lock(&self.last_call) = LastFollowCall { position: position.clone(), contact };
    }

    /// Adds `second` to the totals, and to `second` what the gateway says of itself.
    pub fn note_second(&self, second: &mut ReportedSecond, routes: &Routes) {
        let (mut last, load) = (lock(&self.load), &mut second.load);
        load.admin_address.clone_from(&last.admin_address);
        load.socket_dir.clone_from(&last.socket_dir);
        load.socket_buckets.clone_from(&last.socket_buckets);
        load.draining = last.draining;
        last.clone_from(load);
        drop(last);

        let TrafficTotals { all, buckets } = &mut *lock(&self.totals);
        buckets.retain(|id, _| routes.buckets.contains_key(id));
        for row in &second.buckets {
            add_counts(all, row);
            all.latency += &row.latency;
            if buckets.len() < MAX_COUNTED_BUCKETS || buckets.contains_key(&row.bucket) {
                add_counts(buckets.entry(row.bucket).or_default(), row);
            }
        }
    }
}

fn add_counts(sum: &mut BucketCounters, more: &BucketCounters) {
    for (sum, more) in [
        (&mut sum.hits, more.hits),
        (&mut sum.misses, more.misses),
        (&mut sum.sets, more.sets),
        (&mut sum.updates, more.updates),
        (&mut sum.deletes, more.deletes),
        (&mut sum.errors, more.errors),
        (&mut sum.timeouts, more.timeouts),
        (&mut sum.bytes_in, more.bytes_in),
        (&mut sum.bytes_out, more.bytes_out),
        (&mut sum.refused.rate, more.refused.rate),
        (&mut sum.refused.connections, more.refused.connections),
        (&mut sum.refused.size, more.refused.size),
        (&mut sum.refused.mode, more.refused.mode),
        (&mut sum.refused.quota, more.refused.quota),
    ] {
        *sum = sum.saturating_add(more);
    }
}
