//! Gives each bucket its headroom and its figures, by what the control server has counted.

use std::{collections::BTreeMap, mem, sync::Arc};

use memdeck_model::{
    MB,
    expiries::Expiries,
    link::{BucketStats, SweepUsage, UsageReport},
    names::{BucketId, ClusterId},
};
use serde::{Deserialize, Serialize};

use crate::{
    lock,
    metrics::{Headroom, QuotaAccount},
    routing::{RoutedBucket, Routes},
};

/// What a gateway keeps on disk of its buckets' usage.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedUsage {
    pub installation: String,
    pub buckets: BTreeMap<BucketId, QuotaAccount>,
}

impl SavedUsage {
    pub fn of(routes: &Routes) -> Self {
        let account = |bucket: &RoutedBucket| lock(&bucket.metrics.headroom.0).clone();
        let buckets = routes.buckets.iter().map(|(id, bucket)| (*id, account(bucket))).collect();
        Self { installation: routes.installation.clone(), buckets }
    }
}

/// A usage report, with its figures by bucket.
struct IndexedUsage {
    sweep: Arc<SweepUsage>,
    used: BTreeMap<BucketId, u64>,
    lent: BTreeMap<BucketId, u64>,
    expiries: BTreeMap<BucketId, Expiries>,
    clients: BTreeMap<BucketId, u32>,
}

#[derive(Default)]
pub struct UsageCache {
    newest: BTreeMap<ClusterId, IndexedUsage>,
    stats: BTreeMap<ClusterId, BTreeMap<BucketId, BucketStats>>,
    /// From the gateway's last run, until its first snapshot.
    saved: SavedUsage,
}

impl UsageCache {
    pub fn new(saved: SavedUsage) -> Self {
        Self { saved, ..Self::default() }
    }

    pub fn add(&mut self, sweeps: Vec<Arc<SweepUsage>>, usage: &[Arc<UsageReport>]) {
        for report in usage {
            self.stats.insert(report.cluster, report.buckets.iter().copied().collect());
        }
        for sweep in sweeps {
            let used = sweep.used.iter().copied().collect();
            let lent = sweep.lent.iter().copied().collect();
            let expiries = sweep.expiries.iter().cloned().collect();
            let clients = sweep.clients.iter().copied().collect();
            self.newest
                .insert(sweep.cluster, IndexedUsage { sweep, used, lent, expiries, clients });
        }
    }

    pub fn keep(&mut self, exists: impl Fn(ClusterId) -> bool) {
        self.newest.retain(|cluster, _| exists(*cluster));
        self.stats.retain(|cluster, _| exists(*cluster));
    }

    /// Call before engines get `routes`: a bucket that no sweep has counted has headroom too. It skips
    /// the buckets that `routes` shares with `applied`, which have had all that was added.
    pub fn apply_to(&mut self, routes: &Routes, applied: &Routes) {
        if !routes.is_known() {
            return;
        }
        let mut saved: SavedUsage = mem::take(&mut self.saved);
        if saved.installation != routes.installation {
            saved.buckets.clear();
        }
        for bucket in routes.changes_since(applied).into_iter().filter_map(|(_, new)| new) {
            let headroom: &Headroom = &bucket.metrics.headroom;
            if let Some(account) = saved.buckets.remove(&bucket.id) {
                *lock(&headroom.0) = account;
            }
            headroom.set_quota(bucket.quota_mb.saturating_mul(MB));
            if let Some(IndexedUsage { sweep, used, lent, expiries, clients }) =
                self.newest.get(&bucket.cluster)
            {
                let used: u64 = used.get(&bucket.id).copied().unwrap_or(0);
                headroom.update(
                    sweep,
                    used,
                    lent.get(&bucket.id).copied(),
                    expiries.get(&bucket.id),
                    clients.get(&bucket.id).copied().unwrap_or(0),
                );
            }
            if let Some(stats) = self.stats.get(&bucket.cluster) {
                *lock(&bucket.metrics.stats) =
                    Some(stats.get(&bucket.id).copied().unwrap_or_default());
            }
        }
    }
}
