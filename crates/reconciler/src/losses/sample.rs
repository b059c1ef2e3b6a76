//! A bounded sample of the keys that a cluster's buckets hold, and the nodes' counts of what they drop.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{StreamExt, future::BoxFuture, stream};
use memdeck_distribution::Hub;
use memdeck_model::{
    names::{ClusterId, NodeId},
    routing::Replica,
};
use memdeck_node_io::{board::NodeBoard, catalog::Catalog, stats::StatsReading};
use memdeck_planner::{losses::DropCounters, sample::HashSample};
use memdeck_protocol::{admin::ListedItem, keys::slot_and_hash};
use memdeck_store::Store;
use memdeck_supervisor::lock;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use crate::catalogs::Catalogs;

/// Up to this many keys are all kept. Of more, one in a power of two is.
const MAX_KEYS: usize = 1 << 17;
const STORED_BYTES: usize = 23;
pub(crate) const NODES_AT_ONCE: usize = 8;
/// How long a sample waits for a node that lists its keys for someone else.
const BUSY_LIMIT: Duration = Duration::from_secs(30);
/// How long a change that skips the copying waits for its sample, and the most items for which it tries.
const LISTING_LIMIT: Duration = Duration::from_secs(3);
const MAX_LISTED_ITEMS: u64 = 2_000_000;

pub(crate) type DropsByNode = BTreeMap<NodeId, DropCounters>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SampledKey {
    pub namespace: u64,
    pub slot: u16,
    /// Unix time.
    pub expires: u32,
    /// A bit for each of the slot's first eight replicas that has it.
    holders: u8,
}

/// Counts what is lost, by listing the nodes.
#[derive(Clone)]
pub struct LossCounter {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) catalogs: Arc<Catalogs>,
}

impl SampledKey {
    pub fn is_held_at(&self, rank: usize) -> bool {
        rank >= 8 || self.holders & (1 << rank) != 0
    }

    pub fn lacks_a_copy(&self) -> bool {
        self.holders != u8::MAX
    }
}

#[derive(Default)]
pub(crate) struct KeySample {
    pub(super) hashed: HashSample<SampledKey>,
    /// The nodes that have listed all their keys.
    pub(super) listed: BTreeSet<NodeId>,
    buffer: Vec<u8>,
}

impl KeySample {
    /// The hash of a key that is at one of its replicas, which is the same at each, and that replica's rank.
    fn identify(
        &mut self,
        catalog: &Catalog,
        node: NodeId,
        stored: &[u8],
    ) -> Option<(u64, usize, SampledKey)> {
        let (key, run) = catalog.place(stored)?;
        let replica = Replica { node, epoch: key.place.epoch };
        let rank = run.replicas.iter().position(|other| *other == replica)?;
        self.buffer.clear();
        key.write_at(0, &mut self.buffer);
        let (namespace, slot) = (key.place.namespace, key.place.slot);
        let sampled = SampledKey { namespace, slot, expires: u32::MAX, holders: 0 };
        Some((slot_and_hash(0, &self.buffer).1, rank, sampled))
    }

    pub fn add(&mut self, catalog: &Catalog, node: NodeId, stored: &[u8], item: ListedItem) {
        if let Some((hash, rank @ ..8, key)) = self.identify(catalog, node, stored) {
            let expires = item.expires.unwrap_or(u32::MAX);
            self.hashed.offer(hash, SampledKey { expires, ..key }, MAX_KEYS);
            self.hashed.get_mut(hash).into_iter().for_each(|key| key.holders |= 1 << rank);
        }
    }

    /// A key that has been found at its primary counts as expired, and so not as lost.
    pub fn mark_found(&mut self, catalog: &Catalog, node: NodeId, stored: &[u8], _: ListedItem) {
        if let Some((hash, 0, _)) = self.identify(catalog, node, stored) {
            self.hashed.get_mut(hash).into_iter().for_each(|key| key.expires = 0);
        }
    }

    pub fn mark_listed(&mut self, node: NodeId) {
        self.listed.insert(node);
    }

    /// Keeps the keys that a client could read. Nodes are listed at different moments, so a copy
    /// counts as missing only on a node that has ever evicted or refused an item.
    pub(super) fn seal(&mut self, catalog: &Catalog, counters: &DropsByNode) {
        let may_lack = |replica: &Replica| {
            self.listed.contains(&replica.node)
                && counters.get(&replica.node).is_some_and(|it| it.evicted > 0 || it.refused > 0)
        };
        self.hashed.retain(|_, key| {
            let Some(run) = catalog.run_of(key.namespace, key.slot) else { return false };
            for rank in (1..8).filter(|rank| !run.replicas.get(*rank).is_some_and(may_lack)) {
                key.holders |= 1 << rank;
            }
            key.is_held_at(0)
                && run.replicas.first().is_some_and(|it| self.listed.contains(&it.node))
        });
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes: Vec<u8> = Vec::with_capacity(self.hashed.size() * STORED_BYTES);
        for (hash, key) in self.hashed.keys() {
            bytes.extend_from_slice(&hash.to_le_bytes());
            bytes.extend_from_slice(&key.namespace.to_le_bytes());
            bytes.extend_from_slice(&key.slot.to_le_bytes());
            bytes.extend_from_slice(&key.expires.to_le_bytes());
            bytes.push(key.holders);
        }
        bytes
    }

    pub(super) fn decode(level: u32, bytes: &[u8]) -> Self {
        let entry = |bytes: &[u8]| {
            let (hash, rest) = bytes.split_first_chunk()?;
            let (namespace, rest) = rest.split_first_chunk()?;
            let (slot, rest) = rest.split_first_chunk()?;
            let (expires, rest) = rest.split_first_chunk()?;
            let key = SampledKey {
                namespace: u64::from_le_bytes(*namespace),
                slot: u16::from_le_bytes(*slot),
                expires: u32::from_le_bytes(*expires),
                holders: *rest.first()?,
            };
            Some((u64::from_le_bytes(*hash), key))
        };
        let keys = bytes.chunks(STORED_BYTES).filter_map(entry).collect();
        Self { hashed: HashSample::new(level, keys), ..Self::default() }
    }

    /// Hands the keys of `nodes` to `take`, and marks those nodes that list them all.
    pub fn list<'a>(
        sample: &'a Mutex<Self>,
        catalog: &'a Catalog,
        nodes: Vec<NodeId>,
        at_once: usize,
        take: fn(&mut Self, &Catalog, NodeId, &[u8], ListedItem),
    ) -> BoxFuture<'a, ()> {
        let list = move |node: NodeId| async move {
            let (began, gave_up) = (Instant::now(), Notify::new());
            let waiting = |busy: bool| {
                if busy && began.elapsed() > BUSY_LIMIT {
                    gave_up.notify_one();
                }
            };
            let mut keep = |key: &[u8], item: ListedItem| {
                take(&mut lock(sample), catalog, node, key, item);
                Ok(())
            };
            tokio::select! {
                listed = catalog.dump(node, &mut keep, &waiting) => if listed.is_ok() {
                    lock(sample).mark_listed(node);
                },
                () = gave_up.notified() => {}
            }
        };
        Box::pin(stream::iter(nodes).for_each_concurrent(at_once, list))
    }
}

/// None for a node that does not count its evictions.
fn counters(reading: &StatsReading) -> Option<DropCounters> {
    let sum = |names: &[&str]| {
        let values = reading.stats().filter(|(name, _)| names.contains(name));
        values.filter_map(|(_, value)| value.parse().ok()).reduce(u64::saturating_add)
    };
    let otherwise = sum(&[
        "slab_reassign_evictions_nomem",
        "slab_reassign_busy_deletes",
        "extstore_objects_evicted",
    ]);
    Some(DropCounters {
        incarnation: reading.incarnation(),
        evicted: sum(&["evictions"])?.saturating_add(otherwise.unwrap_or(0)),
        refused: sum(&["store_no_memory", "store_too_large"]).unwrap_or(0),
        deleted: sum(&["delete_hits"]).unwrap_or(0),
    })
}

/// Asks the nodes now. One that does not tell is left out.
pub(crate) fn read_counters(catalog: &Catalog, nodes: Vec<NodeId>) -> BoxFuture<'_, DropsByNode> {
    let read = move |node: NodeId| async move {
        Some((node, counters(&catalog.connect(node).await.ok()?.1)?))
    };
    let answers = stream::iter(nodes).map(read).buffer_unordered(NODES_AT_ONCE);
    Box::pin(answers.filter_map(std::future::ready).collect())
}

/// A sample that was taken just before a change.
pub struct FreshSample {
    /// It holds for the slot maps of this snapshot alone.
    pub(super) version: u64,
    pub(super) sample: KeySample,
}

impl LossCounter {
    /// For a change that skips the copying, so that its loss is counted. None if that would take long.
    pub async fn list_before_change(&self, cluster: ClusterId) -> Option<FreshSample> {
        let version = self.hub.snapshot().version;
        let catalog = self.catalogs.load(cluster).await.ok()?;
        let nodes = self.board.answering(catalog.replicas());
        let items = nodes.iter().filter_map(|node| self.board.facts(*node)?.items);
        let items: u64 = items.fold(0, u64::saturating_add);
        if catalog.buckets.is_empty() || items > MAX_LISTED_ITEMS {
            return None;
        }
        let sample: Mutex<KeySample> = Mutex::default();
        let lists =
            KeySample::list(&sample, &catalog, nodes.clone(), NODES_AT_ONCE, KeySample::add);
        let (_, counters) = tokio::join!(
            timeout(LISTING_LIMIT, lists),
            timeout(LISTING_LIMIT, read_counters(&catalog, nodes))
        );
        let mut sample = std::mem::take(&mut *lock(&sample));
        sample.seal(&catalog, &counters.unwrap_or_default());
        Some(FreshSample { version, sample })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_sample_is_bounded_stands_for_all_keys_and_reads_back() {
        let (mut rng, mut sample) = (SmallRng::seed_from_u64(1), KeySample::default());
        let mut offered = BTreeMap::new();
        for slot in 0..300_000_u32 {
            let key = SampledKey { namespace: 7, slot: slot as u16, expires: slot, holders: 1 };
            let hash = rng.random();
            offered.insert(hash, key);
            sample.hashed.offer(hash, key, MAX_KEYS);
            sample.hashed.offer(hash, SampledKey { holders: 2, ..key }, MAX_KEYS);
        }
        let size = sample.hashed.size();
        assert!(size <= MAX_KEYS);
        assert!((size as u64 * sample.hashed.weight()).abs_diff(300_000) < 3000);
        offered.retain(|hash, _| sample.hashed.covers(*hash));
        for mut it in [KeySample::decode(sample.hashed.level, &sample.encode()), sample] {
            assert_eq!(it.hashed.size(), offered.len());
            assert!(offered.iter_mut().all(|(hash, key)| it.hashed.get_mut(*hash) == Some(key)));
        }
    }
}
