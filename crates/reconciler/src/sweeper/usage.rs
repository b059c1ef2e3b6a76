//! What sweeps found, in Postgres.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_distribution::Hub;
use memdeck_model::{
    names::{BucketId, ClusterId},
    usage::NodeUsage,
};
use memdeck_node_io::catalog::Catalog;
use memdeck_store::{
    Result, Store,
    history::{
        Retention,
        levels::{Evicted, SweepRecord},
    },
    usage,
};
use memdeck_supervisor::record_once;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::pass::SweepFindings;

const STORE_WAIT: Duration = Duration::from_secs(20);

type UnstoredEvictions = HashMap<BucketId, Evicted>;

/// Stores findings beside the sweeper, which must not wait for Postgres: gateways wait for it.
#[derive(Default)]
pub(crate) struct UsageRecorder {
    unstored: UnstoredEvictions,
    /// If it fails, it gives its evictions back.
    storing: Option<AbortOnDropHandle<Result<(), UnstoredEvictions>>>,
}

impl UsageRecorder {
    /// False if it is still busy with earlier findings. Of these, only the evictions are then kept.
    pub(super) fn record(
        &mut self,
        writer: &UsageWriter,
        catalog: &Arc<Catalog>,
        findings: SweepFindings,
    ) -> bool {
        let counts = catalog.buckets.iter().zip(&findings.buckets);
        let by_quota = |by_quota: u64| Evicted { by_quota, by_nodes: 0 };
        self.keep(counts.map(|(bucket, count)| (bucket.id, by_quota(count.evicted))));
        let lost = findings.node_evictions.iter().flat_map(|(_, lost)| lost);
        self.keep(lost.map(|(bucket, count)| (*bucket, Evicted { by_quota: 0, by_nodes: *count })));
        if self.storing.is_some() {
            return false;
        }
        let (writer, catalog, evictions) =
            (writer.clone(), Arc::clone(catalog), std::mem::take(&mut self.unstored));
        let store = async move {
            let stored =
                timeout(STORE_WAIT, writer.store_usage(&catalog, &findings, &evictions)).await;
            if stored != Ok(Ok(())) {
                return Err(evictions);
            }
            if findings.has_counted(&catalog) {
                timeout(STORE_WAIT, writer.publish_usage(catalog.cluster)).await.ok();
            }
            Ok(())
        };
        self.storing = Some(AbortOnDropHandle::new(tokio::spawn(record_once("usage", store))));
        true
    }

    /// Says once that storing has failed. It does not wait.
    pub async fn has_failed(&mut self) -> bool {
        let Some(ended) = self.storing.take_if(|task| task.is_finished()) else { return false };
        let Ok(Err(evictions)) = ended.await else { return false };
        self.keep(evictions.into_iter());
        true
    }

    fn keep(&mut self, evictions: impl Iterator<Item = (BucketId, Evicted)>) {
        for (bucket, more) in evictions.filter(|(_, more)| *more != Evicted::default()) {
            let kept = self.unstored.entry(bucket).or_default();
            kept.by_quota += more.by_quota;
            kept.by_nodes = kept.by_nodes.saturating_add(more.by_nodes);
        }
    }
}

#[derive(Clone)]
pub(crate) struct UsageWriter {
    pub store: Store,
    pub hub: Arc<Hub>,
    pub retention: Retention,
}

impl UsageWriter {
    async fn store_usage(
        &self,
        catalog: &Catalog,
        findings: &SweepFindings,
        evictions: &UnstoredEvictions,
    ) -> Result<()> {
        let counts = catalog.buckets.iter().zip(&findings.buckets).map(|(bucket, count)| {
            let Evicted { by_quota, by_nodes } =
                evictions.get(&bucket.id).copied().unwrap_or_default();
            (bucket.id, [count.held.items, count.held.bytes, by_quota, by_nodes])
        });
        let replicas = catalog.replicas();
        let nodes = findings.nodes.iter().map(|(node, result)| {
            let error = result.as_ref().err().filter(|_| replicas.contains(node));
            let problem =
                error.map(|it| format!("Quotas cannot be enforced on it. {}", it.cause()));
            NodeUsage { node: *node, split: result.as_ref().ok().copied(), swept_at: None, problem }
        });
        let (counts, nodes): (Vec<_>, Vec<NodeUsage>) = (counts.collect(), nodes.collect());
        let mut record = SweepRecord::begin(&self.store, self.retention).await?;
        if findings.has_counted(catalog) {
            usage::store_buckets(record.db(), &counts).await?;
        }
        usage::store_nodes(record.db(), &nodes).await?;
        record.commit(catalog.cluster, evictions).await
    }

    /// Call once a sweep's counts are stored. If this fails, gateways keep the figures that they have.
    async fn publish_usage(&self, cluster: ClusterId) -> Result<()> {
        let buckets = usage::bucket_stats(&mut *self.store.connect().await?, cluster).await?;
        self.hub.publish_usage(cluster, buckets);
        Ok(())
    }
}
