//! Reading the history of clusters, nodes, hosts, buckets, tenants and applications.

use chrono::Utc;
use memdeck_model::{
    buckets::Activity,
    cached::CachedNames,
    host_history::HostSeries,
    names::{HostId, NodeId},
    people::Permission,
    problem::Problem,
    stats::{MAX_CHARTED_NODES, NodeSeries, Range, RemovedNode, Series, Subject, Window},
};
use memdeck_store::{
    Result, Store, buckets, clusters,
    history::{Retention, SampleKind, activity, cached_names, removed_nodes, subjects},
    nodes, tenants,
};
use memdeck_telemetry::history::{
    export::{host_series_as_csv, series_as_csv},
    hosts,
    series::SeriesReader,
};

use crate::access::actor::Actor;

pub struct AnalyticsService {
    pub(crate) store: Store,
    pub(crate) retention: Retention,
}

impl AnalyticsService {
    /// Those of these nodes that were measured in the last few seconds.
    pub async fn node_activity(
        &self,
        actor: &Actor,
        ids: &[NodeId],
    ) -> Result<Vec<(NodeId, Activity)>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        activity::of_nodes(&mut db, ids).await
    }

    /// The last removal of each address from a cluster, newest first.
    pub async fn removed_nodes(
        &self,
        actor: &Actor,
        cluster: &str,
        most: u32,
    ) -> Result<Vec<RemovedNode>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        removed_nodes::of_cluster(&mut db, cluster, most).await
    }

    /// None for a present node, and for an id that no node has had.
    pub async fn removed_node(&self, actor: &Actor, id: NodeId) -> Result<Option<RemovedNode>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        removed_nodes::find(&mut db, id).await
    }

    /// The ids that the address of a present or removed node has had.
    pub async fn node_ids(&self, actor: &Actor, id: NodeId) -> Result<Vec<NodeId>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let ids = removed_nodes::ids_by_address(&mut db, &[id]).await?;
        Ok(ids.concat().into_iter().map(NodeId).collect())
    }

    pub async fn stats(&self, actor: &Actor, subject: &Subject, window: Window) -> Result<Series> {
        let is_of_servers: bool = matches!(subject, Subject::Cluster(_) | Subject::Node(_));
        actor.require(if is_of_servers { Permission::View } else { Permission::ViewBuckets })?;
        let mut reader = SeriesReader::open(&self.store, window, self.retention).await?;
        let db = reader.view.db();
        let (kind, (ids, created)) = match subject {
            // The sum of its nodes, past ones included, and so of direct clients' traffic too.
            Subject::Cluster(name) => {
                let ids = [vec![clusters::id_of(db, name).await?.0]];
                let mut series = reader.of_servers(SampleKind::Cluster, &ids).await?;
                return Ok(series.pop().unwrap_or_default());
            }
            // Of its address, so also of a node that was removed, and from before one came back.
            Subject::Node(id) => {
                let ids = removed_nodes::ids_by_address(db, &[*id]).await?;
                if ids.iter().all(Vec::is_empty) {
                    return Err(nodes::missing(*id));
                }
                let mut series = reader.of_servers(SampleKind::Node, &ids).await?;
                return Ok(series.pop().unwrap_or_default());
            }
            Subject::Bucket(name) => {
                let bucket = buckets::find(db, actor.tenant_id(), name).await?;
                (SampleKind::Bucket, (vec![bucket.id.0], bucket.created_at))
            }
            // The sum of the buckets that it had at each time.
            Subject::Tenant(name) => {
                let created = tenants::find_for(db, actor.tenant(), name).await?.created_at;
                (SampleKind::Tenant, (Vec::from_iter(tenants::id_of(db, name).await?), created))
            }
            // The sum of the buckets that had this label at each time. For a tenant's people, it
            // is the sum of their own that have it now.
            Subject::Application(name) => {
                let kind =
                    actor.tenant_id().map_or(SampleKind::Application, |_| SampleKind::Bucket);
                (kind, subjects::of_application(db, name, actor.tenant_id(), kind).await?)
            }
        };
        reader.of_buckets(kind, &ids, created).await
    }

    /// One series for each of these nodes.
    pub async fn stats_of_nodes(
        &self,
        actor: &Actor,
        nodes: &[NodeId],
        window: Window,
    ) -> Result<Vec<NodeSeries>> {
        actor.require(Permission::View)?;
        let mut reader = SeriesReader::open(&self.store, window, self.retention).await?;
        if nodes.len() > MAX_CHARTED_NODES {
            let message = format!("Choose at most {MAX_CHARTED_NODES} nodes.");
            return Err(Problem::invalid("nodes", message));
        }
        let ids = removed_nodes::ids_by_address(reader.view.db(), nodes).await?;
        let series = reader.of_servers(SampleKind::Node, &ids).await?;
        Ok(nodes.iter().zip(series).map(|(&node, series)| NodeSeries { node, series }).collect())
    }

    /// [`Self::stats`] as CSV.
    pub async fn export_stats(&self, actor: &Actor, of: &Subject, over: Window) -> Result<String> {
        series_as_csv(&[], &[(Vec::new(), self.stats(actor, of, over).await?)])
    }

    /// A host's load, and the resident size of each memcached on it.
    pub async fn host_series(&self, actor: &Actor, id: HostId, over: Window) -> Result<HostSeries> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        hosts::series(&mut db, id, over, self.retention).await
    }

    /// [`Self::host_series`] as CSV.
    pub async fn export_host(&self, actor: &Actor, id: HostId, over: Window) -> Result<String> {
        host_series_as_csv(&self.host_series(actor, id, over).await?)
    }

    /// The hits, misses and load time of each name that a bucket's applications cache.
    pub async fn cached_names(
        &self,
        actor: &Actor,
        name: &str,
        range: Range,
    ) -> Result<CachedNames> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let bucket = buckets::find(&mut db, actor.tenant_id(), name).await?;
        cached_names::of_bucket(&mut db, bucket.id, range.seconds(), Utc::now().timestamp()).await
    }
}
