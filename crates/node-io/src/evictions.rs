//! What sweeps have lately found that nodes evicted. The sweeper writes it, and findings read it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Mutex,
};

use chrono::Utc;
use memdeck_model::{
    names::{BucketId, NodeId},
    usage::UsageSplit,
};
use memdeck_supervisor::lock;

pub const MINUTES: i64 = 15;

/// What a bucket lost in one minute.
#[derive(Clone, Copy, Default)]
pub struct EvictionLoss {
    pub items: u64,
    /// The most that it lost on one node in one sweep.
    pub worst: (u64, NodeId),
}

#[derive(Default)]
struct EvictionHistory {
    /// By bucket, and by the minute since 1970.
    losses: HashMap<BucketId, BTreeMap<i64, EvictionLoss>>,
    /// What the last sweep found on the nodes. Postgres may still have the one before the loss.
    splits: HashMap<NodeId, UsageSplit>,
}

impl EvictionLoss {
    fn and(self, more: Self) -> Self {
        Self { items: self.items.saturating_add(more.items), worst: self.worst.max(more.worst) }
    }
}

#[derive(Default)]
pub struct RecentEvictions(Mutex<EvictionHistory>);

impl RecentEvictions {
    /// What a sweep found on `node`, and what that had evicted.
    pub fn note(
        &self,
        node: NodeId,
        split: Option<UsageSplit>,
        lost: Option<&HashMap<BucketId, u64>>,
    ) {
        let minute = Utc::now().timestamp() / 60;
        let mut recent = lock(&self.0);
        match split {
            Some(split) => recent.splits.insert(node, split),
            None => recent.splits.remove(&node),
        };
        for (&bucket, &items) in lost.into_iter().flatten() {
            let minutes = recent.losses.entry(bucket).or_default();
            let loss = minutes.entry(minute).or_default();
            *loss = loss.and(EvictionLoss { items, worst: (items, node) });
            minutes.retain(|old, _| *old > minute - MINUTES);
        }
    }

    pub fn split(&self, node: NodeId) -> Option<UsageSplit> {
        lock(&self.0).splits.get(&node).copied()
    }

    pub fn totals(&self) -> HashMap<BucketId, EvictionLoss> {
        let EvictionHistory { losses, splits } = &mut *lock(&self.0);
        let oldest = Utc::now().timestamp() / 60 - MINUTES;
        losses.retain(|_, minutes| {
            minutes.retain(|minute, _| *minute > oldest);
            !minutes.is_empty()
        });
        let total = |minutes: &BTreeMap<i64, EvictionLoss>| {
            minutes.values().copied().fold(EvictionLoss::default(), EvictionLoss::and)
        };
        let named = losses.values().flat_map(BTreeMap::values).map(|loss| loss.worst.1);
        let named: HashSet<NodeId> = named.collect();
        splits.retain(|node, _| named.contains(node));
        losses.iter().map(|(bucket, minutes)| (*bucket, total(minutes))).collect()
    }
}
