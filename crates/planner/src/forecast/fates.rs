//! What a change does to the keys of each slot.

use std::collections::{BTreeSet, HashSet};

use memdeck_model::{
    names::NodeId,
    routing::{Replica, SLOTS},
};

use crate::{layout::Layout, placement::Members};

/// One change of the slot maps.
pub enum PlannedChange {
    /// Without copying, as a failover is. Only the first step can be one.
    Reassign(Members),
    Move(Members),
}

/// What becomes of the keys of some neighbouring slots.
#[derive(Debug, Default, PartialEq)]
pub struct SlotFate {
    last: u16,
    slots: usize,
    /// The replica that they are read from now. None if no node that has them answers.
    pub origin: Option<Replica>,
    /// Whether they start empty.
    pub dropped: bool,
    /// The present copies that will be read in the origin's place. A key that one lacks is lost.
    pub successors: Vec<Replica>,
    /// The replicas that they are copied to, each with whether the last step does that.
    pub arrivals: Vec<(Replica, bool)>,
    /// The nodes that have them now or on the way, and not in the end.
    pub departures: Vec<NodeId>,
    /// The nodes that they would have to be copied from, if none of those answers.
    stranded_on: Vec<NodeId>,
}

impl SlotFate {
    /// `stages` has the slots' replicas after each step, with whether that step copies.
    fn of(now: &[Replica], stages: &[(&[Replica], bool)], absent: &BTreeSet<NodeId>) -> Self {
        let first =
            |replicas: &[Replica]| replicas.iter().find(|it| !absent.contains(&it.node)).copied();
        let mut fate = Self { origin: first(now), ..Self::default() };
        let mut before: HashSet<Replica> = now.iter().copied().collect();
        for (index, (replicas, copies)) in stages.iter().enumerate() {
            let primary = first(replicas);
            let survives = primary.is_some_and(|replica| *copies || before.contains(&replica));
            // Keys that are out of reach already are lost only if their replicas are given up.
            let stays = replicas.iter().any(|replica| before.contains(replica));
            if !before.is_empty() && !survives && (fate.origin.is_some() || !stays) {
                let departures: Vec<NodeId> = now.iter().map(|replica| replica.node).collect();
                return Self { origin: fate.origin, dropped: true, departures, ..Self::default() };
            }
            let is_successor = |it: &Replica| {
                Some(*it) != fate.origin && now.contains(it) && !fate.successors.contains(it)
            };
            let successor = primary.filter(is_successor);
            fate.successors.extend(successor);
            let after: HashSet<Replica> = replicas.iter().copied().collect();
            if fate.origin.is_some() {
                let new = replicas.iter().filter(|replica| !before.contains(replica));
                fate.arrivals.extend(new.map(|replica| (*replica, index + 1 == stages.len())));
                fate.departures.extend(before.difference(&after).map(|replica| replica.node));
            } else if after != before {
                fate.stranded_on = now.iter().map(|replica| replica.node).collect();
            }
            before = after;
        }
        fate
    }

    /// Whether its keys have to be counted.
    pub fn changes(&self) -> bool {
        let stays_put = self.arrivals.is_empty() && self.departures.is_empty();
        self.dropped || !self.successors.is_empty() || !stays_put
    }
}

/// Parts of one map's slots, from 0 to 1.
#[derive(Default)]
pub struct SlotCoverage {
    /// Those whose keys were counted.
    pub listed: f64,
    /// Those that start empty, and whose keys were not counted.
    pub dropped_unlisted: f64,
}

/// For each of a layout's maps, the fates of all its slots in order. None for one that is not in use.
pub struct SlotFates(Vec<Vec<SlotFate>>);

impl SlotFates {
    /// `absent` are the nodes that do not hold their keys just now.
    pub fn of(layout: &Layout, steps: &[PlannedChange], absent: &BTreeSet<NodeId>) -> Self {
        let mut stages: Vec<(Layout, bool)> = Vec::new();
        for step in steps {
            let mut after = stages.last().map_or(layout, |(layout, _)| layout).clone();
            after.edit(|layout| match step {
                PlannedChange::Reassign(members) => layout.reassign(members),
                PlannedChange::Move(members) => _ = layout.move_at_once(members),
            });
            stages.push((after, matches!(step, PlannedChange::Move(_))));
        }
        let of_map = |index: usize| -> Vec<SlotFate> {
            let layouts = || [layout].into_iter().chain(stages.iter().map(|(layout, _)| layout));
            let runs = layouts().flat_map(|layout| &layout.maps[index].runs);
            let ends: BTreeSet<u16> = runs.map(|run| run.last).collect();
            let mut first: usize = 0;
            let fate = |last: u16| {
                let replicas = |layout| replicas_of(layout, index, last);
                let after: Vec<(&[Replica], bool)> =
                    stages.iter().map(|(layout, copies)| (replicas(layout), *copies)).collect();
                let slots = usize::from(last) + 1 - first;
                first += slots;
                SlotFate { last, slots, ..SlotFate::of(replicas(layout), &after, absent) }
            };
            ends.into_iter().map(fate).collect()
        };
        let maps = layout.maps.iter().enumerate();
        Self(maps.map(|(index, map)| if map.in_use() { of_map(index) } else { vec![] }).collect())
    }

    pub fn of_slot(&self, map: usize, slot: u16) -> Option<&SlotFate> {
        let fates = self.0.get(map)?;
        fates.get(fates.partition_point(|fate| fate.last < slot))
    }

    /// The nodes whose keys have to be counted.
    pub fn sources(&self) -> BTreeSet<NodeId> {
        let changed = self.0.iter().flatten().filter(|fate| fate.changes());
        changed.filter_map(|fate| Some(fate.origin?.node)).collect()
    }

    /// The nodes that have keys to hand over, and do not answer.
    pub fn stranded(&self) -> BTreeSet<NodeId> {
        self.0.iter().flatten().flat_map(|fate| &fate.stranded_on).copied().collect()
    }

    /// The nodes that keys are copied to.
    pub fn targets(&self) -> BTreeSet<NodeId> {
        let arrivals = self.0.iter().flatten().flat_map(|fate| &fate.arrivals);
        arrivals.map(|(replica, _)| replica.node).collect()
    }

    /// For each map, given the nodes whose keys were `listed`.
    pub fn coverage(&self, listed: &BTreeSet<NodeId>) -> Vec<SlotCoverage> {
        let of_map = |fates: &Vec<SlotFate>| {
            let mut coverage = SlotCoverage::default();
            for fate in fates {
                let share = fate.slots as f64 / SLOTS as f64;
                if fate.origin.is_some_and(|replica| listed.contains(&replica.node)) {
                    coverage.listed += share;
                } else if fate.dropped {
                    coverage.dropped_unlisted += share;
                }
            }
            coverage
        };
        self.0.iter().map(of_map).collect()
    }
}

fn replicas_of(layout: &Layout, map: usize, slot: u16) -> &[Replica] {
    layout.maps[map].run_of(slot).map_or(&[], |run| &run.replicas)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::layout::{layout, members};

    #[test]
    fn a_stop_drops_just_the_slots_that_no_other_answering_node_has_and_a_move_drops_none() {
        for seed in 0..24 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let nodes: Vec<i64> = (1..=rng.random_range(2..6)).collect();
            let layout = layout(["1", "2", "3", "all"][seed as usize % 4], &nodes);
            let absent: BTreeSet<NodeId> =
                nodes[1..].iter().copied().filter(|_| rng.random_bool(0.3)).map(NodeId).collect();

            let stop = [PlannedChange::Reassign, PlannedChange::Move]
                .map(|step| step(members(&nodes[1..])));
            let stopped = SlotFates::of(&layout, &stop, &absent);
            let growth = PlannedChange::Move(members(&[2, 3, 4, 5, 6, 7, 8, 9]));
            let moved = SlotFates::of(&layout, &[growth], &BTreeSet::new());
            for slot in (0..SLOTS as u16).step_by(7) {
                let mut holders = replicas_of(&layout, 0, slot).iter().map(|replica| replica.node);
                let is_on_first = holders.clone().any(|node| node == NodeId(1));
                let survives = holders.any(|node| node != NodeId(1) && !absent.contains(&node));
                let fate = stopped.of_slot(0, slot).unwrap();
                assert_eq!(fate.dropped, is_on_first && !survives, "seed {seed}: {fate:?}");
                let fate = moved.of_slot(0, slot).unwrap();
                assert!(!fate.dropped && fate.departures.contains(&NodeId(1)) == is_on_first);
            }
        }
    }
}
