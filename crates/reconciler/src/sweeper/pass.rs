//! One sweep of a cluster: list every node, then delete. Memory does not grow with the number of
//! keys, as those that may go are kept in files.

use std::{collections::HashMap, io::Write};

use futures::{StreamExt, stream};
use memdeck_model::{
    MB,
    expiries::Expiries,
    names::{BucketId, NodeId},
    usage::{Amount, TRIM_TO_PERCENT, UsageSplit},
};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::{Catalog, KeyOwner},
    error::ScanError,
    meter::CommandMeters,
    pipeline::Pipelines,
    rate_limit::KeyRateLimiter,
};
use memdeck_planner::{
    forecast::slabs::SlabLayout,
    sharing::capacity::NodeFill,
    sweep::{
        attribution::{self, EvictionTracker, EvictionsByBucket, TrackedKey, TrackedKeys},
        victims::{EvictionRule, RecencySample},
    },
};
use memdeck_protocol::{admin::ListedItem, node::NodeOutcome};
use memdeck_store::Result;

use super::{
    candidates::{CandidateKey, CandidateReader, CandidateWriter},
    counters,
    lending::{Lender, ListedMemory},
    sampled_keys::KeySampling,
};

const NODES_AT_ONCE: usize = 4;
/// The pace on each node, and the most garbage that goes from it, unless a gateway has called.
const DELETES_PER_SECOND: i32 = 100_000;
const MAX_RECLAIMED: u64 = 500_000;
/// Picks for each bucket that is over its quota, and for all of them on one node.
const PICKS: (usize, usize) = (64, 4096);
const MAX_PICKS: usize = 500_000;
/// Entries are read in batches of at most this many, between which other tasks run.
const KEYS_BETWEEN_YIELDS: usize = 8192;
/// The keys that are remembered to tell whose items nodes evict: in a cluster, and at least of a node.
const SAMPLED_KEYS: (usize, usize) = (131_072, 512);

#[derive(Clone, Default)]
pub(crate) struct BucketCount {
    pub held: Amount,
    pub evicted: u64,
    /// The bytes that were listed, before any was evicted, and when they expire.
    pub listed_bytes: u64,
    pub expiries: Expiries,
    /// What they took of slab pages. It is counted only where memory is shared.
    page_bytes: u64,
}

/// What is on the nodes after a sweep.
#[derive(Default)]
pub(crate) struct SweepFindings {
    /// In the order of the catalog's buckets.
    pub buckets: Vec<BucketCount>,
    pub nodes: Vec<(NodeId, Result<UsageSplit, ScanError>)>,
    /// What each node has evicted by its own LRU since the last sweep.
    pub node_evictions: Vec<(NodeId, EvictionsByBucket)>,
    pub listed: u64,
    /// Those that are over their quota, but whose keys were not kept.
    pub unwatched: Vec<BucketId>,
    /// False if it left work that another sweep could do.
    pub is_final: bool,
}

impl SweepFindings {
    /// False if there were nodes, and none could be counted. No count is then better than zero.
    pub fn has_counted(&self, catalog: &Catalog) -> bool {
        self.nodes.iter().any(|(_, split)| split.is_ok()) || !catalog.has_nodes()
    }
}

struct NodeListing {
    node: NodeId,
    split: UsageSplit,
    candidates: CandidateReader,
    /// The bytes of each watched bucket.
    watched: HashMap<usize, u64>,
    fill: NodeFill,
}

/// What went from a node.
#[derive(Default)]
struct RemovedItems {
    buckets: HashMap<usize, Amount>,
    garbage: Amount,
}

fn unix_time() -> u32 {
    chrono::Utc::now().timestamp() as u32
}

fn amount(item: &ListedItem) -> Amount {
    Amount { items: 1, bytes: item.size.into() }
}

pub(super) struct SweepPass<'a> {
    pub catalog: &'a Catalog,
    pub board: &'a NodeBoard,
    pub meters: &'a CommandMeters,
    /// For each of the catalog's buckets, whether it can lose items.
    pub watched: Vec<bool>,
    /// Whether a gateway has called for it.
    pub urgent: bool,
    pub sampling: KeySampling,
}

impl SweepPass<'_> {
    pub async fn run(
        &self,
        nodes: &[NodeId],
        trackers: &mut HashMap<NodeId, EvictionTracker>,
        lender: &mut Option<Lender>,
    ) -> SweepFindings {
        let Self { catalog, watched, .. } = self;
        let mut findings = SweepFindings {
            buckets: vec![BucketCount::default(); watched.len()],
            is_final: true,
            ..SweepFindings::default()
        };
        let mut listings: Vec<(NodeListing, EvictionTracker)> = Vec::new();

        let sampled = (SAMPLED_KEYS.0 / nodes.len().max(1)).max(SAMPLED_KEYS.1);
        trackers.retain(|node, _| catalog.nodes.contains_key(node));
        let tracked: Vec<(NodeId, EvictionTracker)> =
            nodes.iter().map(|node| (*node, trackers.remove(node).unwrap_or_default())).collect();
        let lending: Option<&Lender> = lender.as_ref();
        let mut lists = stream::iter(tracked)
            .map(|(node, mut tracker)| async move {
                let slabs = lending.and_then(|lender| lender.layout(node));
                let listed = self.list_and_track(node, slabs, sampled, &mut tracker).await;
                (node, tracker, listed)
            })
            .buffer_unordered(NODES_AT_ONCE);
        while let Some((node, tracker, listed)) = lists.next().await {
            match listed {
                Ok((listing, held, lost)) => {
                    for (count, on_node) in findings.buckets.iter_mut().zip(held) {
                        count.held += on_node.held;
                        count.page_bytes += on_node.page_bytes;
                        count.listed_bytes = count.held.bytes;
                        count.expiries.merge(&on_node.expiries, unix_time());
                    }
                    let UsageSplit { buckets, garbage, outside } = listing.split;
                    findings.listed += buckets.items + garbage.items + outside.items;
                    findings.node_evictions.push((node, lost));
                    listings.push((listing, tracker));
                }
                Err(error) => {
                    findings.is_final &= matches!(error, ScanError::Unlisted(..));
                    findings.nodes.push((node, Err(error)));
                    trackers.insert(node, tracker);
                }
            }
        }

        drop(lists);
        if let Some(lender) = lender {
            let refuses = |(_, split): &&(NodeId, _)| matches!(split, Err(ScanError::Unlisted(..)));
            let listed = ListedMemory {
                buckets: findings.buckets.iter().map(|it| (it.held.bytes, it.page_bytes)).collect(),
                nodes: listings.iter().map(|(it, _)| (it.node, it.fill)).collect(),
                unlisted: findings.nodes.iter().filter(refuses).map(|(node, _)| *node).collect(),
            };
            lender.plan(catalog, listed).await;
        }

        // Each node gives up the same share of a bucket.
        let mut keep: HashMap<usize, f64> = HashMap::new();
        for (index, (bucket, count)) in catalog.buckets.iter().zip(&findings.buckets).enumerate() {
            let borrowed_mb: u64 = lender.as_ref().map_or(0, |it| it.loan(bucket.id).borrowed_mb);
            let limit: u64 = bucket.quota + borrowed_mb * MB;
            if count.held.bytes > limit && watched[index] {
                let target: u64 = limit / 100 * TRIM_TO_PERCENT;
                keep.insert(index, target as f64 / count.held.bytes as f64);
            } else if count.held.bytes > limit {
                findings.unwatched.push(bucket.id);
            }
        }
        let keep = &keep;
        let mut cuts = stream::iter(listings)
            .map(|(listing, mut tracker)| async move {
                let (node, split, mut removed) =
                    (listing.node, listing.split, RemovedItems::default());
                let cut = self.cut(listing, keep, &mut removed, &mut tracker).await;
                (node, split, removed, cut, tracker)
            })
            .buffer_unordered(NODES_AT_ONCE);
        while let Some((node, mut split, removed, cut, tracker)) = cuts.next().await {
            trackers.insert(node, tracker);
            findings.is_final &= cut.is_ok();
            split.garbage -= removed.garbage;
            for (index, gone) in removed.buckets {
                split.buckets -= gone;
                findings.buckets[index].held -= gone;
                findings.buckets[index].evicted += gone.items;
            }
            findings.nodes.push((node, Ok(split)));
        }
        let held = findings.buckets.iter().map(|count| count.held);
        self.sampling.finish(self.board, held.filter(|_| findings.has_counted(catalog)));
        findings
    }

    /// [`Self::list`], and what the node has evicted of each bucket.
    async fn list_and_track(
        &self,
        node: NodeId,
        slabs: Option<&SlabLayout>,
        sampled: usize,
        tracker: &mut EvictionTracker,
    ) -> Result<(NodeListing, Vec<BucketCount>, EvictionsByBucket), ScanError> {
        let last = tracker.counters.as_ref();
        let before = counters::read_if_changed(self.board, self.catalog, node, last).await;
        let mut sample = TrackedKeys::default();
        let (listing, held) = self.list(node, slabs, &mut sample, sampled).await?;
        // The last sample stays, for a sweep that does get the counters.
        let Some(before) = before else { return Ok((listing, held, EvictionsByBucket::new())) };
        tracker.begin(before);

        let gone = tracker.gone(&sample, unix_time());
        let after = if gone.is_empty() { None } else { counters::read(self.catalog, node).await };
        Ok((listing, held, tracker.finish(sample, &gone, after)))
    }

    /// Also gives what each bucket holds on the node.
    async fn list(
        &self,
        node: NodeId,
        slabs: Option<&SlabLayout>,
        sample: &mut TrackedKeys,
        sampled: usize,
    ) -> Result<(NodeListing, Vec<BucketCount>), ScanError> {
        let Self { catalog, watched, .. } = self;
        let mut candidates =
            CandidateWriter::new(&catalog.scratch_folder).map_err(ScanError::Disk)?;
        let (mut split, mut held) =
            (UsageSplit::default(), vec![BucketCount::default(); watched.len()]);
        let (mut fill, mut garbage_pages): (NodeFill, u64) = Default::default();
        let now: u32 = unix_time();
        if catalog.has_written() {
            let mut keep = |key: &[u8], item: ListedItem| {
                let owner = catalog.owner(node, key);
                let bucket = match owner {
                    KeyOwner::Bucket(index) => Some(catalog.buckets[index].id),
                    _ => None,
                };
                sample.offer(attribution::hash(key), TrackedKey::new(bucket, &item), sampled);
                let page_bytes: u64 = slabs.map_or(0, |slabs| slabs.page_bytes(item.size.into()));
                let (listed, pages) = match owner {
                    KeyOwner::Bucket(_) => (&mut split.buckets, &mut fill.buckets),
                    KeyOwner::InTransit => (&mut split.garbage, &mut fill.in_transit),
                    KeyOwner::Garbage => (&mut split.garbage, &mut garbage_pages),
                    KeyOwner::Unmanaged => (&mut split.outside, &mut fill.other),
                };
                *listed += amount(&item);
                *pages += page_bytes;
                match owner {
                    KeyOwner::Bucket(index) => {
                        held[index].held += amount(&item);
                        self.sampling.offer(index, key, &item);
                        held[index].page_bytes += page_bytes;
                        if let Some(at) = item.expires {
                            held[index].expiries.add(at, item.size.into(), now);
                        }
                        let candidate = CandidateKey { bucket: Some(index), item };
                        if watched[index] { candidates.add(candidate, key) } else { Ok(()) }
                    }
                    KeyOwner::Garbage => candidates.add(CandidateKey { bucket: None, item }, key),
                    KeyOwner::InTransit | KeyOwner::Unmanaged => Ok(()),
                }
            };
            catalog.dump(node, &mut keep, &|_| ()).await?;
        } else {
            let facts = self.board.facts(node);
            let figures = facts.and_then(|facts| facts.items.zip(facts.stored_bytes()));
            let (items, bytes) = figures.ok_or_else(|| {
                ScanError::Transient(node, "It does not tell what it holds.".to_owned())
            })?;
            split.outside = Amount { items, bytes };
        }
        // Less garbage is gone by the end of this sweep.
        if !self.urgent && split.garbage.items > MAX_RECLAIMED {
            fill.other += garbage_pages;
        }
        let counts = held.iter().enumerate().filter(|(index, _)| watched[*index]);
        let watched = counts.map(|(index, count)| (index, count.held.bytes)).collect();
        let candidates = candidates.finish().map_err(ScanError::Disk)?;
        Ok((NodeListing { node, split, candidates, watched, fill }, held))
    }

    /// Deletes the garbage, and of each bucket in `keep` all but that share.
    async fn cut(
        &self,
        listing: NodeListing,
        keep: &HashMap<usize, f64>,
        removed: &mut RemovedItems,
        tracker: &mut EvictionTracker,
    ) -> Result<(), ScanError> {
        let NodeListing { node, mut candidates, watched, split, .. } = listing;
        if keep.is_empty() && split.garbage.items == 0 {
            return Ok(());
        }
        let mut rules = rules(&mut candidates, &watched, keep).await.map_err(ScanError::Disk)?;
        let limiter = KeyRateLimiter::new((!self.urgent).then_some(DELETES_PER_SECOND));
        let mut pipelines = Pipelines::new(self.catalog, self.meters);
        let (mut key, mut commands): (Vec<u8>, Vec<u8>) = Default::default();
        let mut more = true;
        while more {
            let mut batch: Vec<(CandidateKey, u64)> = Vec::new();
            let mut sampled: HashMap<usize, (BucketId, u64)> = HashMap::new();
            commands.clear();
            for _ in 0..KEYS_BETWEEN_YIELDS {
                let next = candidates.next(&mut key).map_err(ScanError::Disk)?;
                more = next.is_some();
                let Some(entry) = next else { break };
                let goes = match entry.bucket {
                    Some(index) => rules.get_mut(&index).is_some_and(|it| it.evicts(&entry.item)),
                    None => self.urgent || removed.garbage.items < MAX_RECLAIMED,
                };
                if goes {
                    write_delete(&key, entry.item.cas, &mut commands);
                    sampled.extend(
                        self.sampling.hash_of(entry.bucket, &key).map(|it| (batch.len(), it)),
                    );
                    batch.push((entry, attribution::hash(&key)));
                }
                if batch.len() == limiter.batch_size() {
                    break;
                }
            }
            if batch.is_empty() {
                tokio::task::yield_now().await;
                continue;
            }
            limiter.pace(batch.len()).await;
            let (now, mut evicted) = (chrono::Utc::now().timestamp_micros(), Vec::new());
            let talk = pipelines.exchange(node, &commands, batch.len(), |index, reply, counted| {
                counted.deletes += 1;
                let (CandidateKey { bucket, item }, hash) = batch[index];
                if reply.outcome == NodeOutcome::Done {
                    tracker.forget(hash);
                    evicted.extend(sampled.get(&index).map(|&(bucket, key)| (bucket, key, now)));
                    let of_bucket = bucket.map(|index| removed.buckets.entry(index).or_default());
                    *of_bucket.unwrap_or(&mut removed.garbage) += amount(&item);
                }
            });
            talk.await?;
            self.board.swept_keys.note_evictions(evicted);
        }
        Ok(())
    }
}

/// With its CAS value, so that an item that was written since the listing stays.
fn write_delete(key: &[u8], cas: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(b"md ");
    out.extend_from_slice(key);
    if cas != 0 {
        let _ = write!(out, " C{cas}");
    }
    out.extend_from_slice(b"\r\n");
}

async fn rules(
    candidates: &mut CandidateReader,
    bytes: &HashMap<usize, u64>,
    keep: &HashMap<usize, f64>,
) -> std::io::Result<HashMap<usize, EvictionRule>> {
    let picks = (MAX_PICKS / keep.len().max(1)).clamp(PICKS.0, PICKS.1);
    let sample = |index: &usize| Some((*index, RecencySample::new(*bytes.get(index)?, picks)));
    let mut samples: HashMap<usize, RecencySample> = keep.keys().filter_map(sample).collect();
    let (mut key, mut read): (Vec<u8>, usize) = Default::default();
    while !samples.is_empty()
        && let Some(entry) = candidates.next(&mut key)?
    {
        if let Some(sample) = entry.bucket.and_then(|index| samples.get_mut(&index)) {
            sample.offer(&entry.item);
        }
        read += 1;
        if read % KEYS_BETWEEN_YIELDS == 0 {
            tokio::task::yield_now().await;
        }
    }
    candidates.rewind()?;
    Ok(samples.into_iter().map(|(index, sample)| (index, sample.into_rule(keep[&index]))).collect())
}
