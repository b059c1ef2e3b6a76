//! The slot maps, and the steps of moves and failovers.
//!
//! A move is [`Layout::prepare`], [`Layout::switch`] and [`Layout::trim`]. Gateways on either side
//! of one such step still read each other's writes, so a control server that dies between two gateways'
//! updates causes no stale read.

use std::{collections::BTreeMap, ops::RangeInclusive};

use memdeck_model::{
    copies::Copies,
    names::NodeId,
    operations::Flow,
    routing::{Replica, SLOTS},
};
use serde::{Deserialize, Serialize};

use crate::placement::{self, Members, SlotSpan};

/// A snapshot's `SlotRun`, with what only the control server needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LayoutRun {
    pub first: u16,
    pub last: u16,
    #[serde(rename = "homes")]
    pub replicas: Vec<Replica>,
    #[serde(rename = "filling", default, skip_serializing_if = "Vec::is_empty")]
    pub backfilling: Vec<Replica>,
    /// The replicas that a move in progress ends with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) target: Vec<NodeId>,
}

impl LayoutRun {
    pub fn slots(&self) -> usize {
        usize::from(self.last - self.first) + 1
    }

    /// The replicas that get its writes.
    pub fn written(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().chain(&self.backfilling)
    }

    pub fn replica_on(&self, node: NodeId) -> Option<Replica> {
        self.written().find(|replica| replica.node == node).copied()
    }
}

/// A run's slots and replicas, whether it is a [`LayoutRun`] or a snapshot's.
pub(super) type Holding<'a> = (RangeInclusive<u16>, &'a [Replica]);

/// Each node's share of the slots, from 0 to 1.
pub(super) fn primary_shares<'a>(runs: impl Iterator<Item = Holding<'a>>) -> BTreeMap<NodeId, f64> {
    let mut shares: BTreeMap<NodeId, f64> = BTreeMap::new();
    for (slots, replicas) in runs {
        if let Some(replica) = replicas.first() {
            *shares.entry(replica.node).or_default() += slots.len() as f64 / SLOTS as f64;
        }
    }
    shares
}

/// Whether a run has fewer replicas than `members` nodes allow.
pub(super) fn falls_short<'a>(
    mut runs: impl Iterator<Item = Holding<'a>>,
    copies: Copies,
    members: usize,
) -> bool {
    runs.any(|(_, replicas)| replicas.len() < copies.on(members))
}

#[derive(Clone, Debug, PartialEq)]
pub struct LayoutMap {
    pub copies: Copies,
    /// The quotas of the buckets that use it. Without any it holds no data.
    pub quota_mb: u64,
    /// In order, and of every slot.
    pub runs: Vec<LayoutRun>,
}

impl LayoutMap {
    pub fn unassigned(copies: Copies) -> Self {
        Self {
            copies,
            quota_mb: 0,
            runs: vec![LayoutRun { last: SLOTS as u16 - 1, ..LayoutRun::default() }],
        }
    }

    pub fn in_use(&self) -> bool {
        self.quota_mb > 0
    }

    pub fn run_of(&self, slot: u16) -> Option<&LayoutRun> {
        self.runs.get(self.runs.partition_point(|run| run.last < slot))
    }

    fn holdings(&self) -> impl Iterator<Item = Holding<'_>> {
        self.runs.iter().map(|run| (run.first..=run.last, run.replicas.as_slice()))
    }

    /// Sets every run's target, cutting runs where the plan does.
    fn aim_at(&mut self, members: &Members) {
        let span = |run: &LayoutRun| SlotSpan {
            slots: run.slots(),
            nodes: run.replicas.iter().map(|replica| replica.node).collect(),
        };
        let spans: Vec<SlotSpan> = self.runs.iter().map(span).collect();
        let plan = placement::plan(&spans, members, self.copies.code());
        for (run, pieces) in std::mem::take(&mut self.runs).into_iter().zip(plan) {
            let mut first = run.first;
            for SlotSpan { slots, nodes: target } in pieces {
                let last: u16 = first + (slots - 1) as u16;
                let (replicas, backfilling) = (run.replicas.clone(), Vec::new());
                self.runs.push(LayoutRun { first, last, replicas, backfilling, target });
                first = last + 1;
            }
        }
    }

    fn merge_runs(&mut self) {
        self.runs.dedup_by(|next, run| {
            let same = (&run.replicas, &run.backfilling, &run.target)
                == (&next.replicas, &next.backfilling, &next.target);
            if same {
                run.last = next.last;
            }
            same
        });
    }
}

/// Gives each node one new epoch for all that it gains in one change. No two replicas of a slot share
/// one, so a CAS value from one never matches at another.
#[derive(Clone, Debug, Default)]
pub(super) struct Epochs {
    last: u32,
    given: BTreeMap<NodeId, u32>,
}

impl Epochs {
    pub(super) fn new_replica(&mut self, node: NodeId) -> Replica {
        let epoch = *self.given.entry(node).or_insert_with(|| {
            self.last += 1;
            self.last
        });
        Replica { node, epoch }
    }

    /// The one that `node` has in `run`, or else a new one.
    fn replica_in(&mut self, run: &LayoutRun, node: NodeId) -> Replica {
        run.replica_on(node).unwrap_or_else(|| self.new_replica(node))
    }
}

#[derive(Clone, Debug)]
pub struct Layout {
    /// The first is for one copy, and is there whether in use or not.
    pub maps: Vec<LayoutMap>,
    pub(super) epochs: Epochs,
}

impl Layout {
    pub fn new(maps: Vec<LayoutMap>, last_epoch: u32) -> Self {
        Self { maps, epochs: Epochs { last: last_epoch, given: BTreeMap::new() } }
    }

    /// Makes one change, in which a node gets at most one new epoch.
    pub fn edit(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.maps.iter_mut().for_each(LayoutMap::merge_runs);
        self.epochs.given.clear();
    }

    pub fn last_epoch(&self) -> u32 {
        self.epochs.last
    }

    pub fn in_use(&self) -> impl Iterator<Item = &LayoutMap> {
        self.maps.iter().filter(|map| map.in_use())
    }

    /// Plans a move to `members`, and adds the new replicas as backfilling.
    pub fn prepare(&mut self, members: &Members) {
        for map in &mut self.maps {
            map.aim_at(members);
            let in_use = map.in_use();
            for run in &mut map.runs {
                let new = run.target.iter().filter(|node| run.replica_on(**node).is_none());
                let new: Vec<Replica> = new.map(|node| self.epochs.new_replica(*node)).collect();
                if in_use && !run.replicas.is_empty() {
                    run.backfilling = new;
                } else if in_use {
                    run.replicas = new;
                }
            }
        }
    }

    /// Puts the new replicas first. The old ones still get every write.
    pub fn switch(&mut self) {
        for run in self.maps.iter_mut().flat_map(|map| &mut map.runs) {
            let new = run.target.iter().map(|node| self.epochs.replica_in(run, *node));
            let old = run.replicas.iter().filter(|replica| !run.target.contains(&replica.node));
            run.replicas = new.chain(old.copied()).collect();
            run.backfilling.clear();
        }
    }

    /// Drops the old replicas.
    pub fn trim(&mut self) {
        for run in self.maps.iter_mut().flat_map(|map| &mut map.runs) {
            let target = std::mem::take(&mut run.target);
            run.replicas.retain(|replica| target.contains(&replica.node));
        }
    }

    /// All the steps of a move to `members`, for a preview. Gives the part of the data that it copies.
    pub fn move_at_once(&mut self, members: &Members) -> f64 {
        self.prepare(members);
        let moved = self.flows().iter().fold(0.0, |sum, flow| sum + flow.share);
        self.switch();
        self.trim();
        moved
    }

    /// Gives up any move in progress, and goes to `members` without copying. A slot that has
    /// several copies keeps those that are left, and awaits a refill. Any other starts empty
    /// wherever it is new.
    pub fn reassign(&mut self, members: &Members) {
        for map in &mut self.maps {
            map.aim_at(members);
            let keeps_copies = map.in_use() && map.copies != Copies::ONE;
            for run in &mut map.runs {
                run.replicas.retain(|replica| members.contains_key(&replica.node));
                let target = std::mem::take(&mut run.target);
                let has_all = target.iter().all(|node| run.replica_on(*node).is_some());
                if !keeps_copies || has_all || run.replicas.is_empty() {
                    let replica = |node: &NodeId| self.epochs.replica_in(run, *node);
                    run.replicas = target.iter().map(replica).collect();
                }
            }
        }
    }

    /// For a node that has lost its data: it leaves the slots that have another replica, and starts
    /// afresh in the rest.
    pub fn forget(&mut self, node: NodeId) {
        for map in &mut self.maps {
            let in_use = map.in_use();
            for run in map.runs.iter_mut().filter(|run| in_use && run.replica_on(node).is_some()) {
                run.replicas.retain(|replica| replica.node != node);
                if run.replicas.is_empty() {
                    run.replicas.push(self.epochs.new_replica(node));
                }
            }
        }
    }

    /// Whether a slot in use has fewer replicas than `members` nodes allow.
    pub fn lacks_copies(&self, members: usize) -> bool {
        self.in_use().any(|map| falls_short(map.holdings(), map.copies, members))
    }

    /// Each run in use, with the part of the data that one of its replicas holds. The data is divided
    /// among the maps as the quotas suggest.
    fn weighed_runs(&self) -> impl Iterator<Item = (&LayoutRun, f64)> {
        let total: f64 = self.in_use().map(|map| map.quota_mb as f64).sum();
        self.in_use().flat_map(move |map| {
            let replicas: usize = map.runs.iter().map(|run| run.slots() * run.replicas.len()).sum();
            let each = map.quota_mb as f64 / total / replicas.max(SLOTS) as f64;
            map.runs.iter().map(move |run| (run, each * run.slots() as f64))
        })
    }

    /// Each node's share of the slots, from 0 to 1.
    pub fn shares(&self) -> BTreeMap<NodeId, f64> {
        primary_shares(self.maps.iter().take(1).flat_map(LayoutMap::holdings))
    }

    /// What a prepared move copies.
    pub fn flows(&self) -> Vec<Flow> {
        let mut flows: BTreeMap<(NodeId, NodeId), f64> = BTreeMap::new();
        for (run, part) in self.weighed_runs() {
            let Some(primary) = run.replicas.first() else { continue };
            for to in &run.backfilling {
                *flows.entry((primary.node, to.node)).or_default() += part;
            }
        }
        let flow = |((from, to), share)| Flow { from, to, from_name: None, to_name: None, share };
        flows.into_iter().map(flow).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::placement::Placement;

    pub fn members(ids: &[i64]) -> Members {
        ids.iter().map(|id| (NodeId(*id), Placement { weight: 1, zone: None })).collect()
    }

    pub fn layout(copies: &str, ids: &[i64]) -> Layout {
        let map = LayoutMap { quota_mb: 1, ..LayoutMap::unassigned(copies.parse().unwrap()) };
        let mut layout = Layout::new(vec![map], 0);
        layout.edit(|layout| layout.reassign(&members(ids)));
        layout
    }

    pub fn runs(layout: &Layout) -> impl Iterator<Item = &LayoutRun> {
        (0..SLOTS as u16).map(|slot| layout.maps[0].run_of(slot).unwrap())
    }

    #[test]
    fn neighbouring_steps_of_a_move_write_to_each_others_primary() {
        for copies in ["1", "2", "all"] {
            let mut layout = layout(copies, &[1, 2, 3]);
            let steps: [&dyn Fn(&mut Layout); 3] =
                [&|layout| layout.prepare(&members(&[2, 3, 4, 5])), &Layout::switch, &Layout::trim];
            for step in steps {
                let before = layout.clone();
                step(&mut layout);
                for (old, new) in runs(&before).zip(runs(&layout)) {
                    assert_eq!(old.replica_on(new.replicas[0].node), Some(new.replicas[0]));
                    assert_eq!(new.replica_on(old.replicas[0].node), Some(old.replicas[0]));
                }
            }
            assert!(!layout.lacks_copies(4));
            assert!(runs(&layout).all(|run| run.replica_on(NodeId(1)).is_none()));
        }
    }

    #[test]
    fn a_failover_keeps_the_copies_that_are_left_and_invents_none() {
        let before = layout("2", &[1, 2, 3]);
        let mut after = before.clone();
        after.prepare(&members(&[1, 2, 3, 4]));
        after.reassign(&members(&[2, 3]));
        for (old, new) in runs(&before).zip(runs(&after)) {
            let left = old.replicas.iter().filter(|replica| replica.node != NodeId(1));
            assert!(left.clone().all(|replica| new.replicas.contains(replica)));
            assert_eq!((new.replicas.len(), new.backfilling.len()), (left.count(), 0));
        }
        assert!(after.lacks_copies(2));
    }

    #[test]
    fn a_node_that_gains_a_slot_back_has_a_new_epoch() {
        let before = layout("1", &[1, 2]);
        let mut after = before.clone();
        after.reassign(&members(&[2]));
        after.reassign(&members(&[1, 2]));
        let mut on_first = runs(&after).filter_map(|run| run.replica_on(NodeId(1))).peekable();
        assert!(on_first.peek().is_some());
        assert!(on_first.all(|replica| replica.epoch > before.last_epoch()));
    }
}
