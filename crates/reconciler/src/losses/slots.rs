//! The keys lost when slots change hands without being copied. The slot maps say which slots start
//! empty. Their keys are counted from a listing if there is one, and else estimated from the last sweep.

use std::collections::{BTreeSet, HashMap};

use memdeck_model::{
    names::{ClusterId, OperationId},
    operations::BucketLoss,
    routing::{Replica, SLOTS},
};
use memdeck_planner::{
    layout::{Layout, LayoutMap, LayoutRun},
    losses::{Blame, LossCause, Losses},
};
use memdeck_store::{
    Db, Result,
    catalog::{self, ClusterBucket},
    losses,
};

use super::sample::{FreshSample, KeySample};

/// A cluster as it is at the start of a change that may lose keys.
pub struct LossBaseline {
    cluster: ClusterId,
    layout: Layout,
    /// The nodes whose keys are in the buckets' last count. One that has died since is not.
    counted: Vec<i64>,
    /// Whether a member's keys have not been counted.
    has_uncounted: bool,
    sample: KeySample,
    cause: LossCause,
}

/// What a change has done to one slot map.
struct MapChange<'a> {
    before: &'a LayoutMap,
    after: &'a LayoutMap,
    /// In order.
    emptied: Vec<u16>,
    /// How many of those have a primary that is not in the sample.
    unlisted: usize,
    /// How many slots the last count covers, each copy apart.
    counted_slots: usize,
}

/// A bucket's keys in the sample.
#[derive(Clone, Copy, Default)]
struct SampledSlots {
    held: u64,
    emptied: u64,
    /// Those whose new primary had evicted its copy.
    gaps: u64,
}

/// A slot of the map with this many copies, as `operation_samples.emptied` has it.
pub(crate) fn slot_number(copies: u8, slot: u16) -> i32 {
    i32::from(copies) * SLOTS as i32 + i32::from(slot)
}

impl LossBaseline {
    /// Before the change is stored. `layout` is as it was then.
    pub async fn read(
        db: &mut Db,
        cluster: ClusterId,
        layout: Layout,
        cause: LossCause,
        listing: Option<FreshSample>,
    ) -> Result<Self> {
        let (version, counted, has_uncounted) = losses::last_count(db, cluster).await?;
        let listing = listing.filter(|listing| listing.version == version as u64);
        let sample = listing.map(|listing| listing.sample).unwrap_or_default();
        Ok(Self { cluster, layout, counted, has_uncounted, sample, cause })
    }

    fn is_emptied(&self, old: &LayoutRun, new: &LayoutRun) -> bool {
        let Some(primary) = old.replicas.first() else { return false };
        let has_keys = |replica: &Replica| {
            old.replicas.contains(replica) && Some(replica.node) != self.cause.flushed
        };
        !new.replicas.iter().any(has_keys)
            || (self.cause.uncopied.contains(&primary.node) && !old.backfilling.is_empty())
    }

    fn compare<'a>(&self, before: &'a LayoutMap, after: &'a LayoutMap) -> MapChange<'a> {
        let mut change =
            MapChange { before, after, emptied: Vec::new(), unlisted: 0, counted_slots: 0 };
        for slot in 0..SLOTS as u16 {
            if let Some((old, new)) = before.run_of(slot).zip(after.run_of(slot))
                && self.is_emptied(old, new)
            {
                change.emptied.push(slot);
                let listed = |replica: &Replica| self.sample.listed.contains(&replica.node);
                change.unlisted += usize::from(!old.replicas.first().is_some_and(listed));
            }
        }
        let slots_on = |counts: &dyn Fn(&&Replica) -> bool| -> usize {
            let of_run = |run: &LayoutRun| {
                let replicas = run.replicas.iter().take(before.copies.on(run.replicas.len()));
                run.slots() * replicas.filter(counts).count()
            };
            before.runs.iter().map(of_run).sum()
        };
        change.counted_slots = match slots_on(&|replica| self.counted.contains(&replica.node.0)) {
            0 => slots_on(&|_| true).max(1),
            slots => slots,
        };
        change
    }

    /// By the buckets' namespaces.
    fn find(&self, maps: &HashMap<u64, &MapChange<'_>>) -> HashMap<u64, SampledSlots> {
        let mut found: HashMap<u64, SampledSlots> = HashMap::new();
        for (_, key) in self.sample.hashed.keys() {
            let Some(map) = maps.get(&key.namespace) else { continue };
            let rank = || {
                let primary = map.after.run_of(key.slot)?.replicas.first()?;
                map.before.run_of(key.slot)?.replicas.iter().position(|replica| replica == primary)
            };
            let found = found.entry(key.namespace).or_default();
            found.held += 1;
            if map.emptied.binary_search(&key.slot).is_ok() {
                found.emptied += 1;
            } else if rank().is_some_and(|rank| !key.is_held_at(rank)) {
                found.gaps += 1;
            }
        }
        found
    }

    /// What a bucket has lost, if anything, and whether that is an estimate.
    fn loss(
        &self,
        bucket: &ClusterBucket,
        map: &MapChange<'_>,
        found: SampledSlots,
    ) -> Option<(BucketLoss, bool)> {
        let is_partial = self.sample.hashed.level > 0;
        // A partial sample can miss all that a small bucket had there.
        let unseen =
            if is_partial && found.emptied == 0 { map.emptied.len() } else { map.unlisted };
        let may_hold_keys = bucket.in_use || self.has_uncounted || found.held > 0;
        let unseen = if may_hold_keys { unseen } else { 0 };
        let seen = found.emptied + found.gaps;
        if seen == 0 && unseen == 0 {
            return None;
        }
        let estimate = bucket.items as f64 * unseen as f64 / map.counted_slots as f64;
        let keys = (seen * self.sample.hashed.weight()).saturating_add(estimate.round() as u64);
        let share = match unseen {
            0 => seen as f64 / found.held as f64,
            _ => map.emptied.len() as f64 / SLOTS as f64,
        };
        let loss =
            BucketLoss { bucket: bucket.name.clone(), keys: (keys > 0).then_some(keys), share };
        Some((loss, is_partial || unseen > 0 || found.gaps > 0))
    }

    /// Compares the slot maps with what they were, and records what that has cost.
    pub async fn record(
        self,
        db: &mut Db,
        now: &Layout,
        stored_id: impl Fn(OperationId) -> OperationId,
    ) -> Result<()> {
        let changes: Vec<MapChange<'_>> = (self.layout.in_use())
            .filter_map(|before| {
                let after = now.in_use().find(|map| map.copies == before.copies)?;
                Some(self.compare(before, after))
            })
            .collect();
        let copies = |map: &MapChange<'_>| map.before.copies.code();
        let mut emptied: Vec<i32> = Vec::new();
        for map in &changes {
            emptied.extend(map.emptied.iter().map(|slot| slot_number(copies(map), *slot)));
        }
        if emptied.is_empty() && self.sample.hashed.size() == 0 {
            return Ok(());
        }
        // A move in progress must not count these keys again.
        losses::mark_emptied(db, self.cluster, emptied).await?;

        let buckets: Vec<ClusterBucket> = catalog::buckets(db, self.cluster).await?;
        let map_of = |bucket: &ClusterBucket| changes.iter().find(|it| copies(it) == bucket.copies);
        let maps: HashMap<u64, &MapChange<'_>> =
            buckets.iter().filter_map(|it| Some((it.namespace, map_of(it)?))).collect();
        let found = self.find(&maps);
        let (lost, estimates): (Vec<BucketLoss>, BTreeSet<bool>) = (buckets.iter())
            .filter_map(|bucket| {
                let found = found.get(&bucket.namespace).copied().unwrap_or_default();
                self.loss(bucket, maps.get(&bucket.namespace)?, found)
            })
            .unzip();
        let operation = match self.cause.blame {
            Blame::Operation(id) => Some(stored_id(id)),
            Blame::Node(node) => losses::operation_hit(db, self.cluster, node).await?,
        };
        let losses = Losses::new(lost, estimates.contains(&true), self.cause.words);
        losses::record(db, self.cluster, operation, losses).await
    }
}
