//! Counts the keys that a change touches, from the nodes' key dumps.
//!
//! A dump is in the order of the keys' hashes, so the beginning of a long one is a fair sample.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io,
    time::Duration,
};

use futures::{StreamExt, stream};
use memdeck_model::{names::NodeId, routing::Replica};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError},
    catalog::Catalog,
    error::ScanError,
};
use memdeck_planner::forecast::{
    fates::SlotFates,
    resilience::Presence,
    slabs::{SlabDemand, SlabLayout},
};
use memdeck_protocol::{admin::ListedItem, keys::StoredKey};
use memdeck_store::Result;
use tokio::time::{Instant, timeout_at};

const NODES_AT_ONCE: usize = 8;
/// The most keys that are listed, and that are looked for at their copies, on all nodes together.
const MAX_LISTED: usize = 1_000_000;
const MAX_CHECKED: usize = 100_000;
/// A list that ends early with fewer keys than this is no sample.
const MIN_SAMPLE: usize = 1000;
/// For all lists, and from the same start, for all checks.
const LIST_WAIT: Duration = Duration::from_secs(15);
const CHECK_WAIT: Duration = Duration::from_secs(25);
const CHECKS_IN_BATCH: usize = 128;

#[derive(Clone, Copy, Default)]
pub(super) struct BucketKeys {
    pub listed: f64,
    pub lost: f64,
}

/// What was found on one node, or on all.
#[derive(Default)]
pub(crate) struct ForecastCounts {
    /// By the bucket's index in the catalog.
    pub buckets: HashMap<usize, BucketKeys>,
    pub demands: BTreeMap<NodeId, SlabDemand>,
    pub growth: BTreeMap<NodeId, f64>,
    pub moved_keys: f64,
    pub moved_bytes: f64,
    pub sampled: bool,
    pub listed: BTreeSet<NodeId>,
    pub unlisted: BTreeSet<NodeId>,
    /// Why a node's keys could not be counted or checked.
    pub doubts: BTreeMap<NodeId, String>,
}

impl ForecastCounts {
    fn add(&mut self, more: Self, scale: f64) {
        for (index, keys) in more.buckets {
            let sum = self.buckets.entry(index).or_default();
            sum.listed += keys.listed * scale;
            sum.lost += keys.lost * scale;
        }
        for (node, demand) in &more.demands {
            self.demands.entry(*node).or_default().add(demand, scale);
        }
        for (node, bytes) in more.growth {
            *self.growth.entry(node).or_default() += bytes * scale;
        }
        self.moved_keys += more.moved_keys * scale;
        self.moved_bytes += more.moved_bytes * scale;
        self.sampled |= more.sampled;
        self.doubts.extend(more.doubts);
    }
}

/// A key that is lost unless each of `successors` has it.
struct CopyCheck<'a> {
    bucket: usize,
    key: Vec<u8>,
    successors: &'a [Replica],
}

struct KeyCounter<'a> {
    catalog: &'a Catalog,
    fates: &'a SlotFates,
    slabs: &'a BTreeMap<NodeId, SlabLayout>,
    /// How many nodes share the limits.
    sources: usize,
    began: Instant,
}

/// `slabs` are those of the nodes that keys are copied to.
pub(crate) async fn count(
    catalog: &Catalog,
    fates: &SlotFates,
    presence: &BTreeMap<NodeId, Presence>,
    slabs: &BTreeMap<NodeId, SlabLayout>,
) -> ForecastCounts {
    let items = |node: NodeId| match presence.get(&node) {
        Some(Presence::Holds { items, .. }) => *items,
        _ => None,
    };
    let sources: Vec<(NodeId, Option<u64>)> =
        fates.sources().into_iter().map(|node| (node, items(node))).collect();
    let counter =
        &KeyCounter { catalog, fates, slabs, sources: sources.len(), began: Instant::now() };
    let mut lists = stream::iter(sources)
        .map(|(node, items)| async move { (node, counter.list(node, items).await) })
        .buffer_unordered(NODES_AT_ONCE);
    let mut sum = ForecastCounts::default();
    while let Some((node, listed)) = lists.next().await {
        match listed {
            Ok((count, scale)) => {
                sum.add(count, scale);
                sum.listed.insert(node);
            }
            Err(cause) => {
                sum.doubts.insert(node, cause);
                sum.unlisted.insert(node);
            }
        }
    }
    sum
}

impl<'a> KeyCounter<'a> {
    /// Also gives how many of the node's `items` each listed key stands for.
    async fn list(
        &self,
        node: NodeId,
        items: Option<u64>,
    ) -> Result<(ForecastCounts, f64), String> {
        let mut count = ForecastCounts::default();
        if items == Some(0) {
            return Ok((count, 1.0));
        }
        let (max_rows, max_checks) = (MAX_LISTED / self.sources, MAX_CHECKED / self.sources);
        let (mut rows, mut to_check): (usize, usize) = (0, 0);
        let mut checks: Vec<CopyCheck<'a>> = Vec::new();
        let mut keep = |key: &[u8], item: ListedItem| {
            if rows == max_rows {
                return Err(io::Error::other("the sample is complete"));
            }
            rows += 1;
            if let Some((bucket, successors)) = self.take(node, key, item.size, &mut count) {
                to_check += 1;
                if checks.len() < max_checks {
                    checks.push(CopyCheck { bucket, key: key.to_vec(), successors });
                }
            }
            Ok(())
        };
        let dump = self.catalog.dump(node, &mut keep, &|_| ());
        let scale: f64 = match (timeout_at(self.began + LIST_WAIT, dump).await, items) {
            (Ok(Ok(())), _) => 1.0,
            (Ok(Err(error)), _) if rows < max_rows => return Err(error.cause()),
            (_, Some(items)) if rows >= MIN_SAMPLE => {
                count.sampled = true;
                (items as f64 / rows as f64).max(1.0)
            }
            _ => return Err("It did not list its keys in time.".to_owned()),
        };

        count.sampled |= checks.len() < to_check;
        let each: f64 = to_check as f64 / checks.len().max(1) as f64;
        match timeout_at(self.began + CHECK_WAIT, self.without_copies(node, checks)).await {
            Ok(Ok(lost)) => {
                lost.iter().for_each(|it| count.buckets.entry(it.bucket).or_default().lost += each);
            }
            Ok(Err(error)) => _ = count.doubts.insert(error.node().unwrap_or(node), error.cause()),
            Err(_) => {
                count.doubts.insert(node, "Its keys' copies were not found in time.".to_owned());
            }
        }
        Ok((count, scale))
    }

    /// Counts a key of `node`. Gives its bucket and its successors, if it has any.
    fn take(
        &self,
        node: NodeId,
        stored: &[u8],
        size: u32,
        count: &mut ForecastCounts,
    ) -> Option<(usize, &'a [Replica])> {
        let key = StoredKey::parse(stored)?;
        let bucket = self.catalog.bucket_of(key.place.namespace)?;
        let fate = (self.fates.of_slot(self.catalog.buckets[bucket].map, key.place.slot))
            .filter(|fate| fate.origin == Some(Replica { node, epoch: key.place.epoch }))?;
        let keys = count.buckets.entry(bucket).or_default();
        keys.listed += 1.0;
        keys.lost += f64::from(fate.dropped);
        let mut moves: f64 = fate.dropped.into();
        let mut new_key: Vec<u8> = Vec::new();
        for (replica, is_of_last_step) in &fate.arrivals {
            moves += f64::from(*is_of_last_step);
            *count.growth.entry(replica.node).or_default() += f64::from(size);
            let Some(slabs) = self.slabs.get(&replica.node) else { continue };
            new_key.clear();
            key.write_at(replica.epoch, &mut new_key);
            let key_bytes = new_key.len() as u64;
            let new_size = (u64::from(size) + key_bytes).saturating_sub(stored.len() as u64);
            slabs.place(key_bytes, new_size, count.demands.entry(replica.node).or_default());
        }
        for node in &fate.departures {
            *count.growth.entry(*node).or_default() -= f64::from(size);
        }
        count.moved_keys += moves;
        count.moved_bytes += moves * f64::from(size);
        (!fate.successors.is_empty()).then_some((bucket, &fate.successors))
    }

    /// Those that `origin` has and a successor lacks, as after an eviction.
    async fn without_copies(
        &self,
        origin: NodeId,
        mut checks: Vec<CopyCheck<'a>>,
    ) -> Result<Vec<CopyCheck<'a>>, ScanError> {
        // Clients go on: a key may have gone since it was listed, or be on its way to its copy.
        for at_origin in [false, true, false] {
            let mut asked: BTreeMap<NodeId, Vec<(usize, Vec<u8>)>> = BTreeMap::new();
            for (index, check) in checks.iter().enumerate() {
                if at_origin {
                    asked.entry(origin).or_default().push((index, check.key.clone()));
                } else if let Some(key) = StoredKey::parse(&check.key) {
                    for replica in check.successors {
                        let mut at_replica: Vec<u8> = Vec::new();
                        key.write_at(replica.epoch, &mut at_replica);
                        asked.entry(replica.node).or_default().push((index, at_replica));
                    }
                }
            }
            let mut missing: BTreeSet<usize> = BTreeSet::new();
            for (node, keys) in asked {
                let (mut admin, _) = self.catalog.connect(node).await?;
                find_missing(&mut admin, &keys, &mut missing).await.map_err(ScanError::of(node))?;
            }
            let stays = |(index, _): &(usize, CopyCheck<'a>)| missing.contains(index) != at_origin;
            checks = checks.into_iter().enumerate().filter(stays).map(|(_, it)| it).collect();
        }
        Ok(checks)
    }
}

/// Asks with `me`, which counts as no read and leaves the item as it is.
async fn find_missing(
    admin: &mut AdminConnection,
    keys: &[(usize, Vec<u8>)],
    missing: &mut BTreeSet<usize>,
) -> Result<(), NodeError> {
    for batch in keys.chunks(CHECKS_IN_BATCH) {
        let mut commands: Vec<u8> = Vec::new();
        for (_, key) in batch {
            commands.extend([b"me ", key.as_slice(), b"\r\n"].concat());
        }
        admin.send(&commands).await?;
        for (index, _) in batch {
            match admin.read_line().await? {
                [b'M', b'E', b' ', ..] => {}
                [b'E', b'N', ..] => drop(missing.insert(*index)),
                _ => return Err(NodeError::Refused),
            }
        }
    }
    Ok(())
}
