//! How much of their memory a cluster's nodes have for buckets. Amounts are bytes of slab pages, so
//! they include memcached's rounding.

use std::collections::BTreeMap;

use memdeck_model::names::NodeId;

use crate::layout::Layout;

/// A node's part of the buckets' items, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyShare {
    /// Of those that it serves.
    pub served: f64,
    /// Of those that a move is bringing it, or has yet to take away.
    pub extra: f64,
}

/// What a sweep found on a node.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeFill {
    pub limit: u64,
    pub buckets: u64,
    /// The extra copies of a move, and buckets' mirrors.
    pub in_transit: u64,
    /// Unmanaged keys, and garbage that stays.
    pub other: u64,
    /// What slab classes leave of their last pages, which no other class can have.
    pub last_pages: u64,
    pub share: KeyShare,
}

/// Slot maps count by their buckets' quotas.
pub fn key_shares(layout: &Layout) -> BTreeMap<NodeId, KeyShare> {
    let mut shares: BTreeMap<NodeId, KeyShare> = BTreeMap::new();
    let quotas: f64 = layout.in_use().map(|map| map.quota_mb as f64).sum();
    for map in layout.in_use() {
        let served = map.runs.iter().map(|run| run.slots() * map.copies.on(run.replicas.len()));
        let per_slot: f64 = map.quota_mb as f64 / quotas / served.sum::<usize>().max(1) as f64;
        for run in &map.runs {
            let serving: usize = map.copies.on(run.replicas.len()).min(run.replicas.len());
            for (rank, replica) in run.written().enumerate() {
                let KeyShare { served, extra } = shares.entry(replica.node).or_default();
                *(if rank < serving { served } else { extra }) += per_slot * run.slots() as f64;
            }
        }
    }
    shares
}

/// What buckets can take in all until the first of `nodes` is full. Nodes that are left out count
/// as lost, with their items. While keys move, it is what fits both before and after.
pub fn capacity(nodes: &[NodeFill]) -> u64 {
    let held: f64 = nodes.iter().map(|node| node.buckets as f64).sum();
    let served: f64 = nodes.iter().map(|node| node.share.served).sum();
    let room = |node: &NodeFill| {
        let KeyShare { served: own, extra } = node.share;
        let transit: f64 = (held * extra / served).max(node.in_transit as f64);
        let taken: f64 = node.buckets as f64 + node.other as f64 + node.last_pages as f64 + transit;
        (node.limit as f64 - taken) * served / (own + extra)
    };
    let with_slots = nodes.iter().filter(|node| node.share.served + node.share.extra > 0.0);
    with_slots.map(room).reduce(f64::min).map_or(0, |room| (held + room) as u64)
}
