//! Looks over every cluster for what an operator should know, and keeps the list for the overview.
//! This module reads. `history` writes, and the other submodules judge, with no I/O and no clock.

pub(crate) mod history;
mod of_buckets;
mod of_evictions;
mod of_hosts;
mod of_nodes;
mod ranking;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chrono::{DateTime, SubsecRound, Utc};
use futures::future::join_all;
use memdeck_distribution::Hub;
use memdeck_model::{
    alerts::SubjectKind,
    findings::{Finding, Findings},
    names::{ClusterId, HostId, NodeId},
};
use memdeck_node_io::{board::NodeBoard, evictions::RecentEvictions, slabs};
use memdeck_planner::node::NodeRecord;
use memdeck_store::{Result, Store, clusters, headroom, history::subjects, hosts, nodes};
use memdeck_supervisor::lock;

use self::ranking::Ranked;
use crate::{history::recent, hosts::HostWatch, insight::Insight};

#[derive(Default)]
pub(crate) struct FindingLists {
    /// When they were looked for.
    at: Option<DateTime<Utc>>,
    by_cluster: HashMap<ClusterId, Vec<Finding>>,
    /// Also of hosts without nodes, and of those beyond the ten of a cluster's list.
    by_host: HashMap<HostId, Vec<Finding>>,
    host_of: HashMap<NodeId, HostId>,
}

pub struct FindingBoard {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) evictions: Arc<RecentEvictions>,
    pub(crate) insight: Arc<Insight>,
    pub(crate) started: Instant,
    pub(crate) watch: Arc<HostWatch>,
    pub(crate) lists: Mutex<FindingLists>,
    pub(crate) recorder: tokio::sync::Mutex<history::FindingRecorder>,
}

impl FindingBoard {
    pub fn of(&self, cluster: ClusterId) -> Findings {
        let FindingLists { at, by_cluster, .. } = &*lock(&self.lists);
        let items: Vec<Finding> = by_cluster.get(&cluster).cloned().unwrap_or_default();
        Findings { items, next: None, at: *at }
    }

    /// A worker's step. Findings that have ended are `kept` for so long.
    pub(crate) async fn record(&self, kept: Duration) -> Result<()> {
        let (at, found): (DateTime<Utc>, Vec<(ClusterId, Finding)>) = {
            let FindingLists { at: Some(at), by_cluster, .. } = &*lock(&self.lists) else {
                return Ok(());
            };
            let found =
                by_cluster.iter().flat_map(|(id, list)| list.iter().map(|it| (*id, it.clone())));
            (*at, found.collect())
        };
        self.recorder.lock().await.record(&self.store, at, &found, kept).await
    }

    /// Its host's, and those of its cluster that name it.
    pub fn of_node(&self, node: NodeId) -> Vec<Finding> {
        let lists = lock(&self.lists);
        let of_host = lists.host_of.get(&node).and_then(|host| lists.by_host.get(host));
        let own = lists.by_cluster.values().flatten().filter(|it| it.node == Some(node));
        of_host.into_iter().flatten().chain(own).cloned().collect()
    }

    pub fn of_host(&self, host: HostId) -> Vec<Finding> {
        lock(&self.lists).by_host.get(&host).cloned().unwrap_or_default()
    }

    /// Longer where a look costs more.
    pub(crate) fn pause(&self) -> Duration {
        let snapshot = self.hub.snapshot();
        let nodes: usize = snapshot.clusters.iter().map(|cluster| cluster.nodes.len()).sum();
        Duration::from_secs((2 + nodes / 50 + snapshot.buckets.len() / 1000).min(30) as u64)
    }

    /// A worker's step.
    pub(crate) async fn refresh(&self) -> Result<()> {
        let points = recent::points(&self.store, SubjectKind::Node, of_nodes::SECONDS).await?;
        let mut db = self.store.connect().await?;
        let (nodes, swept) = (nodes::all(&mut db).await?, subjects::buckets(&mut db, None).await?);
        let mut clusters = clusters::all(&mut db).await?;
        headroom::measure(&mut db, &mut clusters, |id| self.board.facts(id)).await?;
        let hosts = hosts::all(&mut db).await?;
        drop(db);
        let swept: HashMap<_, _> = swept.into_iter().map(|bucket| (bucket.id, bucket)).collect();
        let (snapshot, losses) = (self.hub.snapshot(), self.evictions.totals());
        // No finer than Postgres keeps it, so that stored times compare as these do.
        let now: DateTime<Utc> = Utc::now().trunc_subsecs(3);

        let mut lists = FindingLists { at: Some(now), ..FindingLists::default() };
        let mut of_hosts: HashMap<ClusterId, Vec<Ranked>> = HashMap::new();
        for host in self.watch.look(&hosts, &nodes, &self.hub) {
            let found: Vec<Ranked> = of_hosts::all(&host);
            let served = host.nodes.iter().filter(|node| !node.is_in_maintenance());
            lists.host_of.extend(served.clone().map(|node| (node.id, host.id)));
            for cluster in served.map(|node| node.cluster_id).collect::<HashSet<ClusterId>>() {
                of_hosts.entry(cluster).or_default().extend(found.iter().cloned());
            }
            lists.by_host.insert(host.id, ranking::shortlist(found, &self.of_host(host.id), now));
        }
        for cluster in clusters {
            let mut found: Vec<Ranked> = of_hosts.remove(&cluster.id).unwrap_or_default();
            let mut evicted: Vec<Ranked> = Vec::new();
            let own = nodes.iter().filter(|node| node.cluster_id == cluster.id);
            let own: Vec<NodeRecord> = own.cloned().collect();
            let allocation = of_evictions::allocation(&snapshot, &self.board, cluster.id);
            for bucket in snapshot.buckets.iter().filter(|it| it.cluster == cluster.id) {
                let Some(swept) = swept.get(&bucket.id) else { continue };
                let outlook =
                    self.insight.models.outlook(bucket.id, bucket.quota_mb, cluster.spare_mb());
                found.extend(of_buckets::all(bucket, swept, &outlook, self.started.elapsed(), now));
                let Some(loss) = losses.get(&bucket.id) else { continue };
                // With the node gone, so is the cause.
                let Some(node) = nodes.iter().find(|it| it.id == loss.worst.1) else { continue };
                if node.is_in_maintenance() {
                    continue;
                }
                let limit = self.board.facts(node.id).and_then(|facts| facts.capacity_bytes());
                let memory = self.evictions.split(node.id).zip(limit);
                evicted.extend(of_evictions::evicted(swept, loss.items, node, memory, allocation));
            }

            let up = own.iter().filter(|node| !node.down && !node.is_in_maintenance());
            let up: Vec<&NodeRecord> = up.collect();
            found.extend(of_nodes::all(&up, &points, &self.board));
            found.extend(of_nodes::differing(&own));
            found.extend(of_nodes::hot_keys(&up, &self.insight.top_keys, &snapshot, cluster.id));
            let mut looks = Vec::new();
            for (rate, node) in of_nodes::evicting(&up, &points) {
                looks.push(async move {
                    let slabs = slabs::read(&self.store.vault.endpoint(node)).await.ok()?;
                    of_nodes::young_evictions(node, rate, &slabs.classes)
                });
            }
            found.extend(join_all(looks).await.into_iter().flatten());
            of_evictions::merge(&mut found, evicted);
            let list: Vec<Finding> = ranking::shortlist(found, &self.of(cluster.id).items, now);
            lists.by_cluster.insert(cluster.id, list);
        }
        *lock(&self.lists) = lists;
        Ok(())
    }
}
