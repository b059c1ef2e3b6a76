//! Top keys, sizing and findings. Each is of now, or as it was stored shortly before a time `at`.

use std::{collections::HashMap, sync::Arc};

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    findings::{Finding, Findings},
    format::megabytes,
    insight::{Sizing, TopKeys, TopKeysQuery},
    names::{BucketId, HostId, NodeId},
    people::Permission,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_store::{
    Db, Result, Store, buckets, clusters, findings, headroom, insight_snapshots::SnapshotSubject,
    nodes,
};
use memdeck_telemetry::{
    findings::FindingBoard,
    insight::{Insight, sizing, snapshots, top_keys},
};

use crate::access::actor::Actor;

/// A curve from before a control server's start is shown until it is this old.
const OLD_CURVE_SHOWN: TimeDelta = TimeDelta::days(1);

/// None for a time that has not passed.
fn past(at: Option<DateTime<Utc>>) -> Option<DateTime<Utc>> {
    at.filter(|at| *at < Utc::now()).map(|at| at.max(DateTime::UNIX_EPOCH))
}

pub struct InsightService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) insight: Arc<Insight>,
    pub(crate) findings: Arc<FindingBoard>,
    pub(crate) started_at: DateTime<Utc>,
}

impl InsightService {
    pub async fn bucket_top_keys(
        &self,
        actor: &Actor,
        name: &str,
        query: TopKeysQuery,
        at: Option<DateTime<Utc>>,
    ) -> Result<TopKeys> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let id = buckets::find(&mut db, actor.tenant_id(), name).await?.id;
        let (bucket, ranking) = (HashMap::from([(id, name)]), top_keys::parse(query)?);
        if let Some(at) = past(at) {
            let subject = SnapshotSubject::BucketKeys(id);
            return snapshots::top_keys_at(&mut db, subject, actor.tenant_id(), at, ranking).await;
        }
        let lists = &self.insight.top_keys;
        Ok(lists.dated(lists.leaders(&bucket, |row| row.bucket == id, ranking)))
    }

    /// Of the traffic that gateways send to it.
    pub async fn node_top_keys(
        &self,
        actor: &Actor,
        id: NodeId,
        query: TopKeysQuery,
        at: Option<DateTime<Utc>>,
    ) -> Result<TopKeys> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let (node, ranking) = (nodes::find(&mut db, id).await?, top_keys::parse(query)?);
        if let Some(at) = past(at) {
            let subject = SnapshotSubject::NodeKeys(id);
            return snapshots::top_keys_at(&mut db, subject, None, at, ranking).await;
        }
        drop(db);
        let (lists, snapshot) = (&self.insight.top_keys, self.hub.snapshot());
        Ok(lists.dated(lists.of_cluster(&snapshot, node.cluster_id, |it| it.node == id, ranking)))
    }

    pub async fn cluster_top_keys(
        &self,
        actor: &Actor,
        cluster: &str,
        query: TopKeysQuery,
        at: Option<DateTime<Utc>>,
    ) -> Result<TopKeys> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let (cluster, ranking) =
            (clusters::id_of(&mut db, cluster).await?, top_keys::parse(query)?);
        if let Some(at) = past(at) {
            let subject = SnapshotSubject::ClusterKeys(cluster);
            return snapshots::top_keys_at(&mut db, subject, None, at, ranking).await;
        }
        let lists = &self.insight.top_keys;
        Ok(lists.dated(lists.of_cluster(&self.hub.snapshot(), cluster, |_| true, ranking)))
    }

    pub async fn bucket_sizing(
        &self,
        actor: &Actor,
        name: &str,
        at: Option<DateTime<Utc>>,
    ) -> Result<Sizing> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let bucket = buckets::find(&mut db, actor.tenant_id(), name).await?;
        if let Some(at) = past(at) {
            let times = snapshots::shortly_before(at);
            let stored = snapshots::curve_in(&mut db, bucket.id, actor.tenant_id(), times).await?;
            let summary: String = "No curve is stored of that time.".to_owned();
            let none = Sizing { quota_mb: bucket.quota_mb, summary, ..Sizing::default() };
            return Ok(stored.unwrap_or(none));
        }
        let models = &self.insight.models;
        models.note_interest(bucket.id);
        let cluster =
            headroom::measured(&mut db, &bucket.cluster, |id| self.board.facts(id)).await?;
        let mut outlook = models.outlook(bucket.id, bucket.quota_mb, cluster.spare_mb());
        let mut summary: String = String::new();
        if outlook.sizing.items.is_empty()
            && let Some(old @ Sizing { at: Some(at), .. }) =
                self.old_curve(&mut db, actor, bucket.id).await?
            && old.quota_mb == bucket.quota_mb
        {
            let at = at.format("%F %H:%M UTC");
            summary = format!("This curve is of {at}, before the control server started. ");
            outlook.sizing = Sizing { max_quota_mb: outlook.sizing.max_quota_mb, ..old };
        }
        outlook.sizing.at.get_or_insert_with(Utc::now);
        summary += &sizing::summary(&outlook);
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

    /// The last that was stored, unless this control server has learned one since it started.
    async fn old_curve(
        &self,
        db: &mut Db,
        actor: &Actor,
        bucket: BucketId,
    ) -> Result<Option<Sizing>> {
        let now: DateTime<Utc> = Utc::now();
        let last = snapshots::curve_in(db, bucket, actor.tenant_id(), now - OLD_CURVE_SHOWN..=now);
        Ok(last.await?.filter(|sizing| sizing.at < Some(self.started_at)))
    }

    pub async fn findings(
        &self,
        actor: &Actor,
        cluster: &str,
        at: Option<DateTime<Utc>>,
    ) -> Result<Findings> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        match past(at) {
            Some(at) => findings::held_at(&mut db, cluster, at).await,
            None => Ok(self.findings.of(cluster)),
        }
    }

    /// Those that name a node, and those of the host that it runs on.
    pub fn node_findings(&self, actor: &Actor, id: NodeId) -> Result<Vec<Finding>> {
        actor.require(Permission::View).map(|()| self.findings.of_node(id))
    }

    pub fn host_findings(&self, actor: &Actor, id: HostId) -> Result<Vec<Finding>> {
        actor.require(Permission::View).map(|()| self.findings.of_host(id))
    }
}
