//! The sweeper counts what each bucket holds, cuts those that are over their quota, and reclaims
//! garbage. Here is when it runs; `pass` is what it does.

mod candidates;
pub(crate) mod counters;
mod lending;
mod pass;
mod sampled_keys;
mod slabs;
pub(crate) mod usage;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use memdeck_distribution::Hub;
use memdeck_model::{
    MB,
    link::{MAX_CALLED_BUCKETS, SweepCall, SweepUsage},
    names::{BucketId, ClusterId, NodeId},
    problem::Problem,
    sharing::Loan,
};
use memdeck_node_io::{
    board::NodeBoard, catalog::Catalog, error::ScanError, evictions::RecentEvictions,
};
use memdeck_planner::{forecast::slabs::FILLABLE_PERCENT, sweep::attribution::EvictionTracker};
use memdeck_store::Result;
use memdeck_supervisor::{progress, supervise};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use self::{
    lending::Lender,
    pass::{BucketCount, SweepFindings, SweepPass},
    sampled_keys::KeySampling,
    usage::{UsageRecorder, UsageWriter},
};
use crate::{catalogs::Catalogs, loans::LoanBoard};

/// Unless a gateway calls, a sweep is followed by a pause of this many times its length, and at
/// least of [`MIN_PAUSE`].
const PAUSE_FACTOR: u32 = 10;
const MIN_PAUSE: Duration = Duration::from_secs(2);
/// Urgent sweeps can follow each other closely, so they sample keys only this often.
const SAMPLING_PAUSE: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(500);
/// Keys are kept for eviction only of buckets that were at least this full.
const WATCHED_PERCENT: u64 = 80;
const OVERSHOOT_PERCENTS: (u64, u64) = (5, 25);
/// A usage report tells when a bucket's bytes expire if at least so many do, and at about so many times.
const MIN_EXPIRING_BYTES: i64 = MB as i64 / 2;
const EXPIRY_TIMES: i64 = 16;

/// The buckets for which gateways have called for a sweep.
#[derive(Default)]
pub(crate) struct SweepCalls(watch::Sender<HashMap<ClusterId, HashSet<BucketId>>>);

#[derive(Clone)]
pub struct Sweeper {
    pub(crate) usage: UsageWriter,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) catalogs: Arc<Catalogs>,
    pub(crate) evictions: Arc<RecentEvictions>,
    pub(crate) calls: Arc<SweepCalls>,
    pub(crate) loans: Arc<LoanBoard>,
}

impl SweepCalls {
    fn take(&self, cluster: ClusterId) -> HashSet<BucketId> {
        let mut taken = None;
        self.0.send_if_modified(|calls| {
            taken = calls.remove(&cluster);
            false
        });
        taken.unwrap_or_default()
    }

    async fn wait(&self, cluster: ClusterId) {
        let mut calls = self.0.subscribe();
        let called = async { calls.wait_for(|calls| calls.contains_key(&cluster)).await.is_ok() };
        let _ = timeout(RECHECK, called).await;
    }
}

/// If this is as it was before the last sweep, another would find the same.
#[derive(Default, PartialEq)]
struct NodeLevels {
    snapshot: u64,
    /// The items, bytes and evictions of each node that answers.
    nodes: Vec<(NodeId, Option<u64>, Option<u64>, u64)>,
}

impl Sweeper {
    /// A gateway's call for an early sweep.
    pub fn call_for_sweep(&self, call: &SweepCall) -> Result<()> {
        if call.buckets.len() > MAX_CALLED_BUCKETS {
            return Err(Problem::invalid("buckets", format!("Name at most {MAX_CALLED_BUCKETS}.")));
        }
        let snapshot = self.hub.snapshot();
        self.calls.0.send_modify(|calls| {
            for bucket in call.buckets.iter().filter_map(|id| snapshot.bucket(*id)) {
                calls.entry(bucket.cluster).or_default().insert(bucket.id);
            }
        });
        Ok(())
    }

    /// Keeps one sweeper for each cluster of the newest snapshot. Never returns.
    pub(crate) async fn sweep(&self) {
        let mut tasks: HashMap<ClusterId, AbortOnDropHandle<()>> = HashMap::new();
        loop {
            let snapshot = self.hub.snapshot();
            let exists = |id: ClusterId| snapshot.clusters.get(id).is_some();
            tasks.retain(|id, task| !task.is_finished() && exists(*id));
            self.loans.keep(exists);
            for cluster in &snapshot.clusters {
                let (sweeper, id) = (self.clone(), cluster.id);
                let sweep = supervise("sweeper", move || sweeper.clone().sweep_cluster(id));
                let start = || AbortOnDropHandle::new(tokio::spawn(sweep));
                tasks.entry(cluster.id).or_insert_with(start);
            }
            self.hub.await_nodes_newer_than(snapshot.version).await;
        }
    }

    fn levels(&self, cluster: ClusterId) -> NodeLevels {
        let snapshot = self.hub.snapshot();
        let routes = snapshot.clusters.get(cluster).into_iter();
        let figures = routes.flat_map(|route| &route.nodes).filter_map(|node| {
            let seen = self.board.latest(node.id).filter(|seen| seen.failures == 0)?;
            let reading = seen.answer?.reading;
            Some((node.id, reading.facts.items, reading.facts.bytes, counters::evicted(&reading)))
        });
        NodeLevels { snapshot: snapshot.version, nodes: figures.collect() }
    }

    async fn sweep_cluster(self, cluster: ClusterId) {
        let mut sweep = SweepUsage { cluster, enforced: true, ..SweepUsage::default() };
        // Kept while the routing stays the same, so that quotas hold while Postgres is away.
        let mut known: Option<(u64, Arc<Catalog>)> = None;
        let (mut swept, mut due) = (NodeLevels::default(), Instant::now());
        let mut recorder = UsageRecorder::default();
        let mut trackers: HashMap<NodeId, EvictionTracker> = HashMap::new();
        let mut sampling_due = Instant::now();
        let mut called: HashSet<BucketId> = HashSet::new();
        let mut held: HashMap<BucketId, u64> = HashMap::new();
        let mut lender: Option<Lender> = None;
        loop {
            // A pass over very many keys is slow, and not stalled.
            progress(Duration::from_secs(3600));
            if recorder.has_failed().await {
                swept = NodeLevels::default();
            }
            called.extend(self.calls.take(cluster));
            // Read first, so that the routing is no older than the one that a move wants room for.
            let request: Option<u64> = self.loans.open_request(cluster);
            let levels: NodeLevels = self.levels(cluster);
            // Gateways give a new bucket or quota its headroom at once, though that may be lent.
            let is_rerouted: bool = known.as_ref().is_none_or(|(it, _)| *it != levels.snapshot);
            let urgent: bool = !called.is_empty()
                || request.is_some()
                || is_rerouted && self.loans.borrowed_mb(cluster) > 0;
            if !urgent && (levels == swept || Instant::now() < due) {
                self.calls.wait(cluster).await;
                continue;
            }
            if is_rerouted {
                let loaded = self.catalogs.load(cluster).await.ok();
                known = loaded.map(|catalog| (levels.snapshot, Arc::new(catalog)));
            }
            let Some((_, catalog)) = &known else {
                (sweep.enforced, sweep.stalled) = (false, true);
                self.hub.publish_sweep(&mut sweep, false);
                sleep(MIN_PAUSE).await;
                continue;
            };

            let sharing = self.loans.read(cluster);
            let watched = catalog.buckets.iter().map(|bucket| {
                let watermark: u64 = bucket.quota / 100 * WATCHED_PERCENT;
                let loan = sharing.as_ref().and_then(|it| it.plan.loans.get(&bucket.id));
                held.get(&bucket.id).is_some_and(|it| *it >= watermark)
                    || called.contains(&bucket.id)
                    || loan.is_some_and(|loan| loan.borrowed_mb > 0)
            });
            let watched: Vec<bool> = watched.collect();
            let nodes: Vec<NodeId> = levels.nodes.iter().map(|(node, ..)| *node).collect();
            let overshoot_percent: u32 = self.overshoot_percent(catalog, &nodes);
            let started = Instant::now();
            match sharing {
                Some(state) => {
                    let lender: &mut Lender = lender.get_or_insert_with(Lender::new);
                    lender.begin(catalog, &nodes, state, overshoot_percent).await;
                }
                None => lender = None,
            }
            self.hub.publish_sweep(&mut sweep, true);
            let (board, meters) = (&*self.board, &*self.catalogs.meters);
            let lists: bool = !urgent || started >= sampling_due;
            sampling_due = if lists { started + SAMPLING_PAUSE } else { sampling_due };
            let sampling = KeySampling::new(catalog, &self.hub.snapshot(), board, lists);
            let pass = SweepPass { catalog, board, meters, watched, urgent, sampling };
            let findings = pass.run(&nodes, &mut trackers, &mut lender).await;
            let bytes: Vec<u64> = findings.buckets.iter().map(|count| count.held.bytes).collect();
            if let Some(lender) = &mut lender {
                self.loans.publish(cluster, lender.finish(catalog, &bytes).await, request);
            }
            if findings.has_counted(catalog) {
                held = catalog.buckets.iter().map(|bucket| bucket.id).zip(bytes).collect();
            }
            let took = started.elapsed();
            tracing::debug!(%cluster, keys = findings.listed, ?took, urgent, "swept");

            called = findings.unwatched.iter().copied().collect();
            sweep = usage_of(catalog, &findings, lender.as_ref(), overshoot_percent, &sweep);
            self.hub.publish_sweep(&mut sweep, false);
            let is_final = findings.is_final && !sweep.stalled;
            for (node, split) in &findings.nodes {
                let lost = findings.node_evictions.iter().find(|(evicting, _)| evicting == node);
                let (split, lost) = (split.as_ref().ok().copied(), lost.map(|(_, lost)| lost));
                self.evictions.note(*node, split, lost);
            }
            let recorded = recorder.record(&self.usage, catalog, findings);
            swept = if recorded && is_final { levels } else { NodeLevels::default() };
            due = Instant::now() + MIN_PAUSE.max(took * PAUSE_FACTOR);
            // Even under a flood, a node's crawler is left free for a third of the time.
            sleep(if sweep.stalled { RECHECK.max(took / 2) } else { took / 2 }).await;
        }
    }

    fn overshoot_percent(&self, catalog: &Catalog, nodes: &[NodeId]) -> u32 {
        let replicas = catalog.replicas();
        let memory: u64 = (nodes.iter().filter(|node| replicas.contains(node)))
            .filter_map(|node| self.board.facts(*node)?.capacity_bytes())
            .fold(0, u64::saturating_add);
        let allocated =
            catalog.buckets.iter().map(|bucket| bucket.quota).fold(MB, u64::saturating_add);
        let spare = (memory / 100 * FILLABLE_PERCENT).saturating_sub(allocated);
        let (least, most) = OVERSHOOT_PERCENTS;
        (spare / (allocated / 100)).clamp(least, most) as u32
    }
}

fn usage_of(
    catalog: &Catalog,
    found: &SweepFindings,
    lender: Option<&Lender>,
    overshoot_percent: u32,
    before: &SweepUsage,
) -> SweepUsage {
    let has_counted: bool = found.has_counted(catalog);
    let is_refused: bool = !found.nodes.is_empty()
        && found.nodes.iter().all(|(_, split)| matches!(split, Err(ScanError::Unlisted(..))));
    if !has_counted && !is_refused {
        // Nothing was counted, which is not to say that the buckets are empty.
        return SweepUsage { enforced: false, stalled: true, ..before.clone() };
    }
    let expiries = |count: &BucketCount| {
        let kept: f64 = count.held.bytes as f64 / count.listed_bytes.max(1) as f64;
        (count.expiries.expired_by(u32::MAX) >= MIN_EXPIRING_BYTES)
            .then(|| count.expiries.summary(kept, EXPIRY_TIMES))
    };
    let counts = || catalog.buckets.iter().zip(&found.buckets);
    let loan = |bucket: BucketId| lender.map(|lender| lender.loan(bucket)).unwrap_or_default();
    let used = counts().map(|(bucket, count)| {
        let Loan { borrowed_mb, lent_mb } = loan(bucket.id);
        (bucket.id, (count.held.bytes + lent_mb * MB).saturating_sub(borrowed_mb * MB))
    });
    let lent = catalog.buckets.iter().map(|bucket| (bucket.id, loan(bucket.id).lent_mb * MB));
    SweepUsage {
        finished: before.begun,
        enforced: has_counted,
        expiries: counts().filter_map(|(it, count)| Some((it.id, expiries(count)?))).collect(),
        overshoot_percent,
        used: used.filter(|(_, bytes)| *bytes > 0).collect(),
        lent: lent.filter(|(_, bytes)| *bytes > 0).collect(),
        cluster: before.cluster,
        begun: before.begun,
        ..SweepUsage::default()
    }
}
