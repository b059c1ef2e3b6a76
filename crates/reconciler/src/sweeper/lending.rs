//! A sweep's part in memory sharing. It plans loans between listing and deleting, so the sweep that
//! finds an owner growing also cuts the borrowers.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    time::Duration,
};

use futures::{StreamExt, stream};
use memdeck_model::{
    MB,
    link::overshoot,
    names::{BucketId, NodeId},
    sharing::{Loan, MemoryBreakdown},
};
use memdeck_node_io::catalog::Catalog;
use memdeck_planner::{
    forecast::slabs::SlabLayout,
    sharing::{
        capacity::{KeyShare, NodeFill, capacity, key_shares},
        loans::{ListedBucket, LoanBasis, is_full, plan_loans},
    },
};
use tokio::time::Instant;

use super::slabs::{NodeSlabs, SlabTrouble};
use crate::loans::{ClusterLoans, LoanPlan};

const NODES_AT_ONCE: usize = 16;
/// How long a loan outlasts its curve, which a new leader or a new quota has to learn again.
const LEARNING_TIME: Duration = Duration::from_secs(600);
/// What is remembered of a bucket's growth halves in this many seconds.
const GROWTH_HALF_LIFE: f64 = 5.0;
/// For a bucket with no items to tell from: the most that a stock memcached rounds up by.
const UNKNOWN_ROUNDING: f64 = 1.25;

/// What a sweep has listed, in bytes of slab pages where not said otherwise.
#[derive(Default)]
pub(super) struct ListedMemory {
    /// For each of the catalog's buckets: its bytes as quotas count them, and in pages.
    pub buckets: Vec<(u64, u64)>,
    /// With what the listing tells.
    pub nodes: BTreeMap<NodeId, NodeFill>,
    /// Those that refuse to be listed.
    pub unlisted: Vec<NodeId>,
}

/// What is remembered of a bucket between sweeps.
#[derive(Clone, Copy)]
struct BucketTrend {
    held: u64,
    growth: u64,
    rounding: f64,
    /// When it last had a curve, or was first seen.
    curve_at: Instant,
}

/// One cluster's, for as long as it shares memory or has loans to take back.
pub(super) struct Lender {
    state: ClusterLoans,
    overshoot_percent: u64,
    nodes: HashMap<NodeId, Result<NodeSlabs, SlabTrouble>>,
    trends: HashMap<BucketId, BucketTrend>,
    planned_at: Instant,
    /// The nodes that the trends are from.
    listed: Vec<NodeId>,
}

impl Lender {
    pub fn new() -> Self {
        let (state, overshoot_percent, nodes, trends, listed) = Default::default();
        Self { state, overshoot_percent, nodes, trends, listed, planned_at: Instant::now() }
    }

    /// Call before listing `nodes`.
    pub async fn begin(
        &mut self,
        catalog: &Catalog,
        nodes: &[NodeId],
        state: ClusterLoans,
        overshoot_percent: u32,
    ) {
        (self.state, self.overshoot_percent) = (state, overshoot_percent.into());
        let replicas = catalog.replicas();
        let nodes: Vec<NodeId> = nodes.iter().copied().filter(|it| replicas.contains(it)).collect();
        self.nodes.retain(|node, slabs| nodes.contains(node) && slabs.is_ok());
        let new: Vec<NodeId> =
            nodes.into_iter().filter(|it| !self.nodes.contains_key(it)).collect();
        let examine = |node: NodeId| async move { (node, NodeSlabs::examine(catalog, node).await) };
        let examined = stream::iter(new).map(examine).buffer_unordered(NODES_AT_ONCE);
        self.nodes.extend(examined.collect::<Vec<_>>().await);
    }

    pub fn layout(&self, node: NodeId) -> Option<&SlabLayout> {
        Some(&self.nodes.get(&node)?.as_ref().ok()?.layout)
    }

    pub fn loan(&self, bucket: BucketId) -> Loan {
        self.state.plan.loans.get(&bucket).copied().unwrap_or_default()
    }

    /// Plans the loans anew. If the nodes do not tell enough just now, they stay as they are.
    pub async fn plan(&mut self, catalog: &Catalog, mut listed: ListedMemory) {
        let mut measuring = Vec::new();
        for (node, slabs) in &mut self.nodes {
            measuring.push(async move {
                if let Ok(known) = slabs
                    && let Err(trouble) = known.measure(catalog, *node).await
                {
                    *slabs = Err(trouble);
                }
            });
        }
        stream::iter(measuring).buffer_unordered(NODES_AT_ONCE).count().await;
        let before = mem::replace(&mut self.listed, listed.nodes.keys().copied().collect());
        if before != self.listed {
            // What a node has that the last sweep could not list is no growth.
            self.trends.values_mut().for_each(|trend| trend.held = u64::MAX);
        }
        let buckets: Vec<ListedBucket> = self.describe(catalog, &listed.buckets);

        let problem: Option<String> = self.why_no_loans(catalog, &listed.unlisted);
        if problem.is_some() || !self.state.is_on {
            self.state.plan = LoanPlan { problem, ..LoanPlan::default() };
            return;
        }
        let shares: BTreeMap<NodeId, KeyShare> = key_shares(&catalog.layout);
        listed.nodes.retain(|node, _| shares.contains_key(node));
        for (node, fill) in &mut listed.nodes {
            let Some(layout) = self.layout(*node) else { return };
            (fill.limit, fill.last_pages) = (layout.limit_bytes(), layout.last_pages_bytes());
            fill.share = shares[node];
        }
        let nodes: Vec<NodeFill> = listed.nodes.into_values().collect();
        if nodes.is_empty() && !shares.is_empty() {
            return;
        }
        let room: u64 = capacity(&nodes).saturating_sub(arriving(catalog, &nodes));
        let loans = catalog.buckets.iter().zip(plan_loans(&buckets, room, self.overshoot_percent));
        let loans = loans.map(|(it, loan)| (it.id, loan)).filter(|it| it.1 != Loan::default());
        let memory = Some(breakdown(&nodes, &buckets));
        self.state.plan = LoanPlan { loans: loans.collect(), memory, ..LoanPlan::default() };
    }

    fn why_no_loans(&self, catalog: &Catalog, unlisted: &[NodeId]) -> Option<String> {
        let unfit = self.nodes.iter().filter_map(|(node, slabs)| match slabs {
            Err(SlabTrouble::Unfit(cause)) => Some((*node, *cause)),
            _ => None,
        });
        let unlisted = unlisted.iter().filter(|node| self.nodes.contains_key(node));
        let (node, cause) =
            unfit.chain(unlisted.map(|it| (*it, "does not list its keys"))).min()?;
        Some(format!("Nothing is lent, as the node {} {cause}.", catalog.name(node)))
    }

    fn describe(&mut self, catalog: &Catalog, listed: &[(u64, u64)]) -> Vec<ListedBucket> {
        let (now, earlier) = (Instant::now(), mem::take(&mut self.trends));
        let seconds: f64 = (now - mem::replace(&mut self.planned_at, now)).as_secs_f64();
        let decay: f64 = (-seconds / GROWTH_HALF_LIFE).exp2();
        let mut buckets: Vec<ListedBucket> = Vec::new();
        for (bucket, &(held, pages)) in catalog.buckets.iter().zip(listed) {
            let (last, curve) = (earlier.get(&bucket.id), self.state.curves.remove(&bucket.id));
            let growth: u64 = last.map_or(0, |last| {
                held.saturating_sub(last.held).max((last.growth as f64 * decay) as u64)
            });
            let rounding: f64 =
                if held == 0 { UNKNOWN_ROUNDING } else { (pages as f64 / held as f64).max(1.0) };
            let curve_at: Instant = last.filter(|_| curve.is_none()).map_or(now, |it| it.curve_at);
            self.trends.insert(bucket.id, BucketTrend { held, growth, rounding, curve_at });
            let basis: LoanBasis = match curve {
                _ if self.state.moving.contains(&bucket.id) => LoanBasis::NoLoan,
                Some(curve) => LoanBasis::Curve(curve),
                None if now - curve_at < LEARNING_TIME => LoanBasis::Keep,
                None => LoanBasis::NoLoan,
            };
            let (quota_mb, borrowed_mb) = (bucket.quota / MB, self.loan(bucket.id).borrowed_mb);
            buckets.push(ListedBucket { quota_mb, held, growth, rounding, borrowed_mb, basis });
        }
        buckets
    }

    /// Call after deleting, with what each of the catalog's buckets still holds. It readies pages for
    /// what gateways will let them grow by, and gives the plan.
    pub async fn finish(&mut self, catalog: &Catalog, held: &[u64]) -> LoanPlan {
        let (mut growing, mut sudden): (f64, f64) = (0.0, 0.0);
        self.state.plan.held.clear();
        for (bucket, held) in catalog.buckets.iter().zip(held) {
            let Loan { borrowed_mb, lent_mb } = self.loan(bucket.id);
            let Some(trend) = self.trends.get_mut(&bucket.id) else { continue };
            trend.held = *held;
            self.state.plan.held.extend((borrowed_mb > 0).then_some((bucket.id, *held)));
            let allowed: u64 = (bucket.quota + borrowed_mb * MB).saturating_sub(lent_mb * MB);
            // One that has just been cut grows back into its own chunks.
            if !is_full(*held, allowed) {
                growing += allowed.saturating_sub(*held) as f64 * trend.rounding;
            }
            let overshoot: u64 = overshoot(bucket.quota, self.overshoot_percent);
            sudden = sudden.max(overshoot as f64 * trend.rounding);
        }
        let shares: BTreeMap<NodeId, KeyShare> = key_shares(&catalog.layout);
        let total: f64 = self.trends.values().map(|it| it.held as f64 * it.rounding).sum();
        let arriving: f64 = arriving(catalog, &[]) as f64;
        let mut freeing = Vec::new();
        for (node, slabs) in &mut self.nodes {
            let KeyShare { served, extra } = shares.get(node).copied().unwrap_or_default();
            let wanted: f64 = (growing + sudden + arriving) * (served + extra) + total * extra;
            freeing.push(async move {
                if let Ok(known) = slabs
                    && let Err(trouble) = known.free_pages(catalog, *node, wanted).await
                {
                    *slabs = Err(trouble);
                }
            });
        }
        stream::iter(freeing).buffer_unordered(NODES_AT_ONCE).count().await;
        self.state.plan.clone()
    }
}

/// What buckets that are moving into the cluster have yet to bring. Slot maps count their quotas.
fn arriving(catalog: &Catalog, nodes: &[NodeFill]) -> u64 {
    let placed: u64 = catalog.layout.in_use().map(|map| map.quota_mb * MB).sum();
    let quotas: u64 = placed.saturating_sub(catalog.buckets.iter().map(|it| it.quota).sum());
    let arrived: u64 = nodes.iter().map(|node| node.in_transit).sum();
    ((quotas as f64 * UNKNOWN_ROUNDING) as u64).saturating_sub(arrived)
}

fn breakdown(nodes: &[NodeFill], buckets: &[ListedBucket]) -> MemoryBreakdown {
    let sum = |part: fn(&NodeFill) -> u64| nodes.iter().map(part).fold(0, u64::saturating_add);
    let total: u64 = sum(|node| node.limit);
    // memcached goes beyond its limit to give each class a first page.
    let mut free: u64 = total;
    let mut take = |bytes: u64| {
        let taken: u64 = bytes.min(free);
        free -= taken;
        taken
    };
    let items: u64 = take(buckets.iter().map(|bucket| bucket.held).sum());
    let other: u64 = take(sum(|node| node.other + node.in_transit));
    let rounding: u64 = take(sum(|node| node.buckets + node.last_pages).saturating_sub(items));
    MemoryBreakdown { total, items, rounding, other, free }
}
