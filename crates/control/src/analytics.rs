//! Reading the history of clusters, nodes, buckets, tenants and applications.

use chrono::{DateTime, Utc};
use memdeck_model::{
    buckets::Activity,
    cached::{CachedName, CachedNames, MAX_NAMES, Reads},
    names::NodeId,
    people::Permission,
    problem::Problem,
    stats::{MAX_CHARTED_NODES, NodeSeries, Range, RemovedNode, Series, Subject, Window},
};
use memdeck_store::{
    Result, Store, buckets, clusters,
    history::{
        activity,
        reader::Reader,
        removed_nodes::{self, ids_by_address},
        sums::Kind,
        tiers::Retention,
    },
    nodes, sql, tenants,
};
use memdeck_telemetry::{
    analytics::{export::series_as_csv, series::Steps},
    cached_names::{HOURS_KEPT, MINUTES_KEPT},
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
        nodes: &[NodeId],
    ) -> Result<Vec<(NodeId, Activity)>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        activity::of_nodes(&mut db, nodes).await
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
        let ids =
            ids_by_address(&mut *actor.read(&self.store, Permission::View).await?, &[id]).await?;
        Ok(ids.concat().into_iter().map(NodeId).collect())
    }

    async fn look_back(
        &self,
        actor: &Actor,
        permission: Permission,
        window: Window,
    ) -> Result<(Reader, Steps)> {
        actor.require(permission)?;
        Ok((Reader::open(&self.store).await?, Steps::of(window, self.retention)))
    }

    pub async fn stats(&self, actor: &Actor, subject: &Subject, window: Window) -> Result<Series> {
        match subject {
            Subject::Cluster(name) => self.cluster_stats(actor, name, window).await,
            Subject::Node(id) => self.node_stats(actor, *id, window).await,
            Subject::Bucket(name) => self.bucket_stats(actor, name, window).await,
            Subject::Tenant(name) => self.tenant_stats(actor, name, window).await,
            Subject::Application(name) => self.application_stats(actor, name, window).await,
        }
    }

    /// The sum of a cluster's nodes, past ones included, and so of guests' traffic too.
    async fn cluster_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        let id = clusters::id_of(reader.db(), name).await?;
        Ok(steps
            .of_servers(&mut reader, Kind::Cluster, &[vec![id.0]])
            .await?
            .pop()
            .unwrap_or_default())
    }

    /// Of its address, so also of a node that was removed, and from before one came back.
    async fn node_stats(&self, actor: &Actor, id: NodeId, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        let ids = ids_by_address(reader.db(), &[id]).await?;
        if ids.iter().all(Vec::is_empty) {
            return Err(nodes::missing(id));
        }
        Ok(steps.of_servers(&mut reader, Kind::Node, &ids).await?.pop().unwrap_or_default())
    }

    /// One series for each of these nodes.
    pub async fn stats_of_nodes(
        &self,
        actor: &Actor,
        nodes: &[NodeId],
        window: Window,
    ) -> Result<Vec<NodeSeries>> {
        let (mut reader, steps) = self.look_back(actor, Permission::View, window).await?;
        if nodes.len() > MAX_CHARTED_NODES {
            let message = format!("Choose at most {MAX_CHARTED_NODES} nodes.");
            return Err(Problem::invalid("nodes", message));
        }
        let ids = ids_by_address(reader.db(), nodes).await?;
        let series = steps.of_servers(&mut reader, Kind::Node, &ids).await?;
        Ok(nodes.iter().zip(series).map(|(&node, series)| NodeSeries { node, series }).collect())
    }

    /// A bucket's traffic through all gateways.
    async fn bucket_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let bucket = buckets::find(reader.db(), actor.tenant_id(), name).await?;
        steps.of_buckets(&mut reader, Kind::Bucket, &[bucket.id.0], bucket.created_at).await
    }

    /// The sum of the buckets that a tenant had at each time.
    async fn tenant_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let created = tenants::find_for(reader.db(), actor.tenant(), name).await?.created_at;
        let id: i64 =
            sql!("select id from tenants where name = $1", name).value(reader.db()).await?;
        steps.of_buckets(&mut reader, Kind::Tenant, &[id], created).await
    }

    /// The sum of the buckets that had this label at each time. For a tenant's people, it is the
    /// sum of their own that have it now.
    async fn application_stats(&self, actor: &Actor, name: &str, window: Window) -> Result<Series> {
        let (mut reader, steps) = self.look_back(actor, Permission::ViewBuckets, window).await?;
        let kind = if actor.tenant_id().is_some() { Kind::Bucket } else { Kind::Application };
        let found: Option<(Vec<i64>, DateTime<Utc>)> =
            sql!(r#"select array_agg(distinct subject), min(created_at) from buckets join bucket_subjects on bucket_id = id
               where application collate "C" = $1 and ($2::bigint is null or tenant_id = $2) and kind = $3
               group by application"#, name, actor.tenant_id(), kind).optional(reader.db()).await?;
        let (ids, created) = found
            .ok_or_else(|| Problem::not_found(format!("There is no application named {name}.")))?;
        steps.of_buckets(&mut reader, kind, &ids, created).await
    }

    /// [`Self::stats`] as CSV.
    pub async fn export_stats(
        &self,
        actor: &Actor,
        subject: &Subject,
        window: Window,
    ) -> Result<String> {
        series_as_csv(&[], &[(Vec::new(), self.stats(actor, subject, window).await?)])
    }

    /// The hits, misses and load time of each name that a bucket's applications cache.
    pub async fn cached_names(
        &self,
        actor: &Actor,
        bucket: &str,
        range: Range,
    ) -> Result<CachedNames> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let bucket = buckets::find(&mut db, actor.tenant_id(), bucket).await?;
        let seconds = u64::from(range.seconds()).min(HOURS_KEPT.as_secs());
        let step: i64 = if seconds <= MINUTES_KEPT.as_secs() { 60 } else { 3600 };
        let start = (Utc::now().timestamp() - seconds as i64) / step * step;
        let from = DateTime::from_timestamp(start, 0).unwrap_or_default();
        let rows: Vec<(String, f64, f64, f64, f64)> = sql!(
            "select name, sum(local_hits)::float8, sum(hits)::float8, sum(misses)::float8,
             sum(load_us)::float8
             from cached_name_samples where bucket_id = $1 and step = $2 and at >= $3
             group by name order by sum(local_hits + hits + misses) desc, name limit $4",
            bucket.id.0,
            step as i32,
            from,
            MAX_NAMES as i64
        )
        .all(&mut *db)
        .await?;
        let items = rows.into_iter().map(|(name, local_hits, hits, misses, load_us)| {
            let [local_hits, hits, misses, load_us] =
                [local_hits, hits, misses, load_us].map(|count| count as u64);
            CachedName::new(name, Reads { local_hits, hits, misses, load_us })
        });
        Ok(CachedNames { from, items: items.collect() })
    }
}
