//! Gives each bucket its room by the console's censuses, and carries calls for a sweep back.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use memdeck_model::{
    MB,
    link::{Census, MAX_CALLED_BUCKETS, SweepCall},
    names::{BucketId, ClusterId},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::Console;
use crate::routes::Routes;

const CALL_LIMIT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

/// The newest census of each cluster, with its figures by bucket.
#[derive(Default)]
pub struct Censuses(HashMap<ClusterId, (Arc<Census>, HashMap<BucketId, u64>)>);

impl Censuses {
    pub fn add(&mut self, censuses: Vec<Arc<Census>>) {
        for census in censuses {
            let used = census.used.iter().copied().collect();
            self.0.insert(census.cluster, (census, used));
        }
    }

    pub fn keep(&mut self, exists: impl Fn(ClusterId) -> bool) {
        self.0.retain(|cluster, _| exists(*cluster));
    }

    pub fn apply_to(&self, routes: &Routes) {
        for bucket in routes.buckets.values() {
            if let Some((census, used)) = self.0.get(&bucket.cluster) {
                let used = used.get(&bucket.id).copied().unwrap_or(0);
                bucket.meters.growth.heed(census, bucket.quota_mb.saturating_mul(MB), used);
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
