//! Reading buckets, and how each change of them begins and ends.

use std::sync::Arc;

use memdeck_model::{
    buckets::{Bucket, BucketFilter},
    gateways::Applied,
    page::{Page, PageRequest},
    people::Permission,
};
use memdeck_reconciler::{Publisher, catalogs::Catalogs};
use memdeck_store::{
    ConfigTransaction, Result, Store, buckets, clusters,
    history::activity::RecentTraffic,
    ranking::{RankedRows, Ranking},
};
use memdeck_telemetry::direct_traffic::DirectTrafficBoard;
use tokio::time::sleep;

use super::tenant_queue::{QueuePermit, Requester, TenantQueue, admit};
use crate::{Actor, adoption::AdoptionPreviewService, keys::KeyJobs, ports::GatewayPorts};

pub struct BucketService {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) ports: GatewayPorts,
    pub(crate) queue: TenantQueue,
    pub(crate) direct_traffic: Arc<DirectTrafficBoard>,
    pub(crate) key_jobs: Arc<KeyJobs>,
    pub(crate) catalogs: Arc<Catalogs>,
    pub(crate) adoption_previews: AdoptionPreviewService,
}

/// A change of buckets, with its place in the queue. An operator's needs none.
pub(super) type Begun<'a> = (ConfigTransaction, Option<QueuePermit<'a>>);

impl BucketService {
    /// Authorizes `actor` to manage buckets, and begins a change.
    pub(super) async fn begin(&self, actor: &Actor) -> Result<Begun<'_>> {
        actor.require(Permission::ManageBuckets)?;
        self.begin_as(actor, actor.tenant_id().map(Requester::Tenant)).await
    }

    /// For a caller that has authorized `actor`.
    pub(super) async fn begin_as(
        &self,
        actor: &Actor,
        requester: Option<Requester>,
    ) -> Result<Begun<'_>> {
        let mut permit: Option<QueuePermit<'_>> = None;
        let requester = requester.filter(|_| !self.store.is_dry_run());
        if let Some((requester, tenant)) = requester.zip(actor.tenant_id()) {
            sleep(admit(&self.queue.limiter, requester)?).await;
            permit = Some(self.queue.acquire(tenant).await?);
        }
        Ok((self.store.change(actor.author()).await?, permit))
    }

    /// Commits, and waits until every gateway in contact has acknowledged.
    pub(super) async fn apply(
        &self,
        change: ConfigTransaction,
        permit: Option<QueuePermit<'_>>,
    ) -> Result<Applied> {
        let Some(permit) = permit else { return self.publisher.apply(change).await };
        let version: u64 = change.commit_unpublished().await?;
        drop(permit);
        self.publisher.await_in_force(version).await
    }

    fn add_direct_traffic(&self, bucket: &mut Bucket) {
        if let Some(adoption) = &mut bucket.adoption {
            adoption.direct = self.direct_traffic.of(bucket.id);
        }
    }

    /// A port that a bucket could have now. It is not kept for the caller.
    pub fn free_port(&self) -> Option<u16> {
        self.ports.free()
    }

    /// A page of the buckets that match `filter`, and how many do.
    pub async fn ranked(
        &self,
        actor: &Actor,
        filter: &BucketFilter,
        ranking: Ranking,
    ) -> Result<(Vec<Bucket>, usize)> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let tenant: Option<i64> = actor.tenant_id();
        let (names, total) = ranking.names(&mut db, tenant, filter, RankedRows::Buckets).await?;
        let mut buckets = buckets::named(&mut db, tenant, &names).await?;
        buckets.iter_mut().for_each(|bucket| self.add_direct_traffic(bucket));
        Ok((buckets, total))
    }

    /// Buckets, by name.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: &BucketFilter,
        page: &PageRequest,
    ) -> Result<Page<Bucket>> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        if let Some(cluster) = &filter.cluster {
            clusters::id_of(&mut db, cluster).await?;
        }
        let mut buckets = buckets::page(&mut db, actor.tenant_id(), filter, page).await?;
        buckets.iter_mut().for_each(|bucket| self.add_direct_traffic(bucket));
        Ok(page.close(buckets, |bucket| bucket.name.clone()))
    }

    /// Up to `count` of a cluster's buckets: those with the most ops just now, then idle ones by
    /// name.
    pub async fn busiest(&self, actor: &Actor, cluster: &str, count: usize) -> Result<Vec<Bucket>> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        buckets::busiest(&mut db, actor.tenant_id(), cluster, count).await
    }

    pub async fn get(&self, actor: &Actor, name: &str) -> Result<Bucket> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let mut bucket = buckets::find(&mut db, actor.tenant_id(), name).await?;
        self.add_direct_traffic(&mut bucket);
        let id = [bucket.id.0];
        Ok(Bucket { activity: RecentTraffic::read(&mut db, Some(&id)).await?.of(&id), ..bucket })
    }
}
