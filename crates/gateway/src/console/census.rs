//! Gives each bucket its room and its figures by what the console has counted, and carries calls
//! for a sweep back.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use memdeck_model::{
    MB,
    expiries::Expiries,
    link::{BucketStats, Census, MAX_CALLED_BUCKETS, SweepCall, UsageReport},
    names::{BucketId, ClusterId},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    Console,
    usage_file::{self, SavedUsage},
};
use crate::{growth::Growth, routes::Routes};

const CALL_LIMIT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

/// A census, with its figures by bucket.
struct Indexed {
    census: Arc<Census>,
    used: HashMap<BucketId, u64>,
    expiries: HashMap<BucketId, Expiries>,
}

#[derive(Default)]
pub struct Censuses {
    newest: HashMap<ClusterId, Indexed>,
    stats: HashMap<ClusterId, HashMap<BucketId, BucketStats>>,
    /// From the gateway's last run, until its first snapshot.
    saved: SavedUsage,
}

impl Censuses {
    pub fn saved_beside(snapshot_file: Option<&Path>) -> Self {
        Self { saved: snapshot_file.map(usage_file::load).unwrap_or_default(), ..Self::default() }
    }

    pub fn add(&mut self, censuses: Vec<Arc<Census>>, usage: &[Arc<UsageReport>]) {
        for report in usage {
            self.stats.insert(report.cluster, report.buckets.iter().copied().collect());
        }
        for census in censuses {
            let used = census.used.iter().copied().collect();
            let expiries = census.expiries.iter().cloned().collect();
            self.newest.insert(census.cluster, Indexed { census, used, expiries });
        }
    }

    pub fn keep(&mut self, exists: impl Fn(ClusterId) -> bool) {
        self.newest.retain(|cluster, _| exists(*cluster));
        self.stats.retain(|cluster, _| exists(*cluster));
    }

    /// Call before workers get `routes`: a bucket that no sweep has counted has a room too.
    pub fn apply_to(&mut self, routes: &Routes) {
        if !routes.is_known() {
            return;
        }
        let mut saved: SavedUsage = std::mem::take(&mut self.saved);
        if saved.installation != routes.installation {
            saved.buckets.clear();
        }
        for bucket in routes.buckets.values() {
            let growth: &Growth = &bucket.meters.growth;
            if let Some(account) = saved.buckets.remove(&bucket.id) {
                growth.restore(account);
            }
            growth.set_quota(bucket.quota_mb.saturating_mul(MB));
            if let Some(Indexed { census, used, expiries }) = self.newest.get(&bucket.cluster) {
                let used: u64 = used.get(&bucket.id).copied().unwrap_or(0);
                growth.heed(census, used, expiries.get(&bucket.id));
            }
            if let Some(stats) = self.stats.get(&bucket.cluster) {
                bucket.meters.set_stats(stats.get(&bucket.id).copied().unwrap_or_default());
            }
        }
    }
}

/// The buckets that want a sweep, and that the console has yet to hear of.
#[derive(Default)]
pub struct SweepCalls(watch::Sender<HashSet<BucketId>>);

impl SweepCalls {
    pub fn add(&self, bucket: BucketId) {
        self.0.send_if_modified(|wanted| wanted.insert(bucket));
    }

    /// Never returns.
    pub async fn run(&self, console: &impl Console) {
        let mut wanted = self.0.subscribe();
        while wanted.wait_for(|wanted| !wanted.is_empty()).await.is_ok() {
            let mut buckets: Vec<BucketId> = Vec::new();
            self.0.send_modify(|wanted| {
                buckets.extend(wanted.extract_if(|_| true).take(MAX_CALLED_BUCKETS));
            });
            let call = console.sweep(SweepCall { buckets: buckets.clone() });
            if !matches!(timeout(CALL_LIMIT, call).await, Ok(Ok(()))) {
                self.0.send_modify(|wanted| wanted.extend(buckets));
                sleep(RETRY).await;
            }
        }
    }
}
