//! The keys lost when slots change hands without being copied. The slot maps say which slots start
//! empty. Their keys are counted from a listing if there is one, and else estimated from the last sweep.

use std::collections::{BTreeSet, HashMap};

use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::BucketLoss,
    routing::{Replica, SLOTS},
};
use memdeck_planner::layout::{Layout, LayoutMap, LayoutRun};
use memdeck_store::{
    PgConnection, Result,
    losses::{self, Losses},
    slot_maps, sql,
};
use sqlx::FromRow;

use super::sample::{KeySample, Listing};

/// What a loss is put down to.
#[derive(Clone, Copy)]
pub enum Blame {
    Operation(OperationId),
    /// The loss shows on the operation that removes it, or else on the one in progress, if any.
    Node(NodeId),
}

/// A cluster as it is at the start of a change that may lose keys.
pub struct Baseline {
    cluster: ClusterId,
    layout: Layout,
    version: u64,
    /// The nodes whose keys are in the buckets' last count. One that has died since is not.
    counted: Vec<i64>,
    /// Whether a member's keys have not been counted.
    has_uncounted: bool,
    sample: KeySample,
    flushed: Option<NodeId>,
    uncopied: Vec<NodeId>,
}

#[derive(FromRow)]
struct BucketRow {
    name: String,
    #[sqlx(rename = "token")]
    namespace: i64,
    copies: i32,
    /// At the last sweep, copies included.
    items: i64,
    /// Whether it has ever been found with keys, or is too new to tell.
    in_use: bool,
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
struct Found {
    held: u64,
    emptied: u64,
    /// Those whose new primary had evicted its copy.
    gaps: u64,
}

/// A slot of the map with this many copies, as `operation_samples.emptied` has it.
pub(crate) fn slot_number(copies: i32, slot: u16) -> i32 {
    copies * SLOTS as i32 + i32::from(slot)
}

impl Baseline {
    pub async fn read(db: &mut PgConnection, cluster: ClusterId) -> Result<Self> {
        let (version, counted, has_uncounted): (i64, Vec<i64>, bool) = sql!(
            "with swept as (select id, placement, failed_over, split, swept_at
                             from nodes left join node_usage on node_id = id
                             where cluster_id = $1)
                 select snapshot_version,
                        array(select id from swept where swept_at = (select max(swept_at)
                        from swept)
                             and (split->'buckets'->>'items')::numeric > 0),
                        exists (select from swept where placement is not null and not failed_over
                        and swept_at is null)
                 from installation",
            cluster.0
        )
        .one(&mut *db)
        .await?;
        Ok(Self {
            cluster,
            layout: slot_maps::read(db, cluster).await?,
            version: version as u64,
            counted,
            has_uncounted,
            sample: KeySample::default(),
            flushed: None,
            uncopied: Vec::new(),
        })
    }

    pub fn with_listing(self, listing: Option<Listing>) -> Self {
        let listing = listing.filter(|listing| listing.version == self.version);
        Self { sample: listing.map(|listing| listing.sample).unwrap_or_default(), ..self }
    }

    /// `node` has lost what it held, though it keeps its epochs.
    pub fn flushed(self, node: NodeId) -> Self {
        Self { flushed: Some(node), ..self }
    }

    /// The keys of `nodes` have not been copied to the backfilling replicas.
    pub fn uncopied(self, nodes: Vec<NodeId>) -> Self {
        Self { uncopied: nodes, ..self }
    }

    fn is_emptied(&self, old: &LayoutRun, new: &LayoutRun) -> bool {
        let Some(primary) = old.replicas.first() else { return false };
        let has_keys = |replica: &Replica| {
            old.replicas.contains(replica) && Some(replica.node) != self.flushed
        };
        !new.replicas.iter().any(has_keys)
            || (self.uncopied.contains(&primary.node) && !old.backfilling.is_empty())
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
    fn find(&self, maps: &HashMap<u64, &MapChange<'_>>) -> HashMap<u64, Found> {
        let mut found: HashMap<u64, Found> = HashMap::new();
        for key in self.sample.keys.values() {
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
        bucket: &BucketRow,
        map: &MapChange<'_>,
        found: Found,
    ) -> Option<(BucketLoss, bool)> {
        let is_partial = self.sample.level > 0;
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
        let keys = (seen * self.sample.weight()).saturating_add(estimate.round() as u64);
        let share = match unseen {
            0 => seen as f64 / found.held as f64,
            _ => map.emptied.len() as f64 / SLOTS as f64,
        };
        let loss =
            BucketLoss { bucket: bucket.name.clone(), keys: (keys > 0).then_some(keys), share };
        Some((loss, is_partial || unseen > 0 || found.gaps > 0))
    }

    /// Compares the slot maps with what they were, and records what that has cost.
    pub async fn record(self, db: &mut PgConnection, blame: Blame, cause: String) -> Result<()> {
        let now = slot_maps::read(db, self.cluster).await?;
        let changes: Vec<MapChange<'_>> = (self.layout.in_use())
            .filter_map(|before| {
                let after = now.in_use().find(|map| map.copies == before.copies)?;
                Some(self.compare(before, after))
            })
            .collect();
        let copies = |map: &MapChange<'_>| i32::from(map.before.copies.code());
        let mut emptied: Vec<i32> = Vec::new();
        for map in &changes {
            emptied.extend(map.emptied.iter().map(|slot| slot_number(copies(map), *slot)));
        }
        if emptied.is_empty() && self.sample.keys.is_empty() {
            return Ok(());
        }
        // A move in progress must not count these keys again.
        sql!(
            "update operation_samples set emptied = array(select distinct unnest(emptied || $2))
             where operation_id in (select id from operations where cluster_id = $1)",
            self.cluster.0,
            emptied
        )
        .execute(&mut *db)
        .await?;

        let buckets: Vec<BucketRow> = sql!(
            "select name, token, copies, coalesce(items, 0) as items,
                    items is not null or created_at > now() - interval '1 minute' as in_use
             from buckets left join bucket_usage on bucket_id = id where cluster_id = $1",
            self.cluster.0
        )
        .all(&mut *db)
        .await?;
        let maps: HashMap<u64, &MapChange<'_>> = (buckets.iter())
            .filter_map(|bucket| {
                Some((
                    bucket.namespace as u64,
                    changes.iter().find(|map| copies(map) == bucket.copies)?,
                ))
            })
            .collect();
        let found = self.find(&maps);
        let (lost, estimates): (Vec<BucketLoss>, BTreeSet<bool>) = (buckets.iter())
            .filter_map(|bucket| {
                let namespace = bucket.namespace as u64;
                self.loss(
                    bucket,
                    maps.get(&namespace)?,
                    found.get(&namespace).copied().unwrap_or_default(),
                )
            })
            .unzip();
        let operation = match blame {
            Blame::Operation(id) => Some(id),
            Blame::Node(node) => operation_hit(db, self.cluster, node).await?,
        };
        let losses = Losses::new(lost, estimates.contains(&true), cause);
        losses::record(db, self.cluster, operation, losses).await
    }
}

/// One that this very change has ended counts too. A planned one that has yet to begin does not.
async fn operation_hit(
    db: &mut PgConnection,
    cluster: ClusterId,
    node: NodeId,
) -> Result<Option<OperationId>> {
    let id: Option<i64> = sql!(
        "select id from operations
         where cluster_id = $1 and (state = 'running' or finished_at = now())
           and ($2 = any(leaving) or started_at is not null or kind <> 'rebalance')
         order by $2 = any(leaving) desc, started_at, id limit 1",
        cluster.0,
        node.0
    )
    .optional_value(db)
    .await?;
    Ok(id.map(OperationId))
}
