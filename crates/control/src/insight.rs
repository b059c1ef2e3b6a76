//! Top keys, sizing and findings.

use std::{collections::HashMap, sync::Arc};

use memdeck_distribution::Hub;
use memdeck_model::{
    findings::Finding,
    format::megabytes,
    insight::{Sizing, TopKeys, TopKeysQuery},
    names::{HostId, NodeId},
    people::Permission,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_store::{Result, Store, buckets, clusters, headroom, nodes};
use memdeck_telemetry::{
    findings::FindingBoard,
    insight::{Insight, sizing, top_keys},
};

use crate::access::actor::Actor;

pub struct InsightService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) insight: Arc<Insight>,
    pub(crate) findings: Arc<FindingBoard>,
}

impl InsightService {
    pub async fn bucket_top_keys(
        &self,
        actor: &Actor,
        name: &str,
        query: TopKeysQuery,
    ) -> Result<TopKeys> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let id = buckets::find(&mut db, actor.tenant_id(), name).await?.id;
        let (bucket, ranking) = (HashMap::from([(id, name)]), top_keys::parse(query)?);
        let lists = &self.insight.top_keys;
        Ok(lists.dated(lists.leaders(&bucket, |row| row.bucket == id, ranking)))
    }

    /// Of the traffic that gateways send to it.
    pub async fn node_top_keys(
        &self,
        actor: &Actor,
        id: NodeId,
        query: TopKeysQuery,
    ) -> Result<TopKeys> {
        let node = nodes::find(&mut *actor.read(&self.store, Permission::View).await?, id).await?;
        let (lists, snapshot) = (&self.insight.top_keys, self.hub.snapshot());
        let ranking = top_keys::parse(query)?;
        Ok(lists.dated(lists.of_cluster(&snapshot, node.cluster_id, |it| it.node == id, ranking)))
    }

    pub async fn cluster_top_keys(
        &self,
        actor: &Actor,
        cluster: &str,
        query: TopKeysQuery,
    ) -> Result<TopKeys> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let (cluster, ranking) =
            (clusters::id_of(&mut db, cluster).await?, top_keys::parse(query)?);
        let lists = &self.insight.top_keys;
        Ok(lists.dated(lists.of_cluster(&self.hub.snapshot(), cluster, |_| true, ranking)))
    }

    pub async fn bucket_sizing(&self, actor: &Actor, name: &str) -> Result<Sizing> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let bucket = buckets::find(&mut db, actor.tenant_id(), name).await?;
        let models = &self.insight.models;
        models.note_interest(bucket.id);
        let cluster =
            headroom::measured(&mut db, &bucket.cluster, |id| self.board.facts(id)).await?;
        let outlook = models.outlook(bucket.id, bucket.quota_mb, cluster.spare_mb());
        let mut summary = sizing::summary(&outlook);
        let fits = cluster
            .fitting_mb
            .map(|mb| (mb + bucket.quota_mb).saturating_sub(cluster.allocated_mb));
        let offered = outlook.sizing.items.iter().map(|point| point.quota_mb);
        let largest = offered.filter(|quota_mb| outlook.sizing.has_room_for(*quota_mb)).max();
        if let Some(fits) = fits.filter(|fits| largest.is_some_and(|largest| largest > *fits)) {
            summary += &match fits {
                0 => " A node is full, so it may evict before any quota is reached.".to_owned(),
                _ => format!(" Above about {}, the nodes may evict first.", megabytes(fits)),
            };
        }
        Ok(Sizing { summary, ..outlook.sizing })
    }

    /// What holds for the cluster now, worst first, and at most ten of a kind.
    pub async fn findings(&self, actor: &Actor, cluster: &str) -> Result<Vec<Finding>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        Ok(self.findings.of(clusters::id_of(&mut db, cluster).await?))
    }

    /// Those that name a node, and those of the host that it runs on.
    pub fn node_findings(&self, actor: &Actor, id: NodeId) -> Result<Vec<Finding>> {
        actor.require(Permission::View).map(|()| self.findings.of_node(id))
    }

    pub fn host_findings(&self, actor: &Actor, id: HostId) -> Result<Vec<Finding>> {
        actor.require(Permission::View).map(|()| self.findings.of_host(id))
    }
}
