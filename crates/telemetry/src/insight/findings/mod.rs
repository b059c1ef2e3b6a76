//! Looks over every cluster for what an operator should know, and keeps the list for the overview.

mod clock_drift;
mod of_buckets;
mod of_evictions;
mod of_nodes;

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_model::{
    events::Severity,
    findings::{Finding, FindingKind},
    names::{ClusterId, NodeId},
    stats::Point,
};
use memdeck_store::{
    Result,
    nodes::{self, NodeRow},
};
use memdeck_supervisor::lock;

use super::Insight;

pub(crate) const MAX_OF_A_KIND: usize = 10;
/// Connections are near their limit from this share of it.
pub(crate) const NEAR_LIMIT: f64 = 0.8;

pub struct Board {
    pub findings: Mutex<HashMap<ClusterId, Vec<Finding>>>,

    started: Instant,
}

impl Default for Board {
    fn default() -> Self {
        Self { findings: Mutex::default(), started: Instant::now() }
    }
}

/// A finding, and how it ranks among those of its kind.
pub(crate) type Weighed = (f64, Finding);

/// One that names nothing yet.
pub(crate) fn finding(kind: FindingKind, severity: Severity, words: [String; 3]) -> Finding {
    let [title, evidence, next_step] = words;
    let (node, bucket, key, quota_mb, since) = (None, None, None, None, Utc::now());
    Finding { kind, severity, title, evidence, next_step, node, bucket, key, quota_mb, since }
}

/// The worst of each kind, warnings first. Those that were found `before` keep their time.
fn shortlist(mut found: Vec<Weighed>, before: &[Finding]) -> Vec<Finding> {
    found.sort_by(|(a_weight, a), (b_weight, b)| {
        let rank = |it: &Finding| (it.severity == Severity::Info, it.kind as u8);
        rank(a).cmp(&rank(b)).then(b_weight.total_cmp(a_weight))
    });
    let mut list: Vec<Finding> = Vec::new();
    for (_, new) in found {
        if list.iter().filter(|listed| listed.kind == new.kind).count() < MAX_OF_A_KIND {
            let is_same = |old: &&Finding| {
                (old.kind, old.node, &old.bucket, &old.key)
                    == (new.kind, new.node, &new.bucket, &new.key)
            };
            let since = before.iter().find(is_same).map_or(new.since, |old| old.since);
            list.push(Finding { since, ..new });
        }
    }
    list
}

impl Insight {
    /// Longer where a look costs more.
    pub(super) fn findings_pause(&self) -> Duration {
        let snapshot = self.hub.snapshot();
        let nodes: usize = snapshot.clusters.iter().map(|cluster| cluster.nodes.len()).sum();
        Duration::from_secs((2 + nodes / 50 + snapshot.buckets.len() / 1000).min(30) as u64)
    }

    /// A worker's step.
    pub(super) async fn look_for_findings(&self) -> Result<()> {
        let figures: HashMap<NodeId, Point> =
            self.history.node_figures(of_nodes::SECONDS).await?.into_iter().collect();
        let mut members: HashMap<ClusterId, Vec<NodeRow>> = HashMap::new();
        let rows = nodes::all(&mut *self.store.connect().await?).await?;
        for node in rows.into_iter().filter(|node| !node.down) {
            members.entry(node.cluster_id).or_default().push(node);
        }
        let mut found = self.findings_of_buckets().await?;
        for (cluster, nodes) in members {
            let of_nodes = self.findings_of_nodes(cluster, &nodes, &figures).await;
            found.entry(cluster).or_default().extend(of_nodes);
        }
        for (cluster, evicted) in self.findings_of_evictions().await? {
            of_evictions::merge(found.entry(cluster).or_default(), evicted);
        }
        let mut board = lock(&self.findings.findings);
        let lists = found.into_iter().map(|(cluster, found)| {
            (cluster, shortlist(found, board.get(&cluster).map_or(&[], Vec::as_slice)))
        });
        *board = lists.collect();
        Ok(())
    }
}
