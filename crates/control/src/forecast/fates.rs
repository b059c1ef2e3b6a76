//! What a change does to the keys of each slot. No I/O.

use std::collections::{BTreeSet, HashSet};

use memdeck_model::{
    names::NodeId,
    routing::{Home, SLOTS},
};

use crate::routing::{Layout, Members};

/// One change of the slot maps.
pub(crate) enum Step {
    /// Without copying, as a failover is. Only the first step can be one.
    Jump(Members),
    Move(Members),
}

/// What becomes of the keys of some neighbouring slots.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Fate {
    last: u16,
    slots: usize,
    /// The home that they are read from now. None if no node that has them answers.
    pub origin: Option<Home>,
    /// Whether they start empty.
    pub dropped: bool,
    /// The present copies that will be read in the origin's place. A key that one lacks is lost.
    pub successors: Vec<Home>,
    /// The homes that they are copied to, each with whether the last step does that.
    pub arrivals: Vec<(Home, bool)>,
    /// The nodes that have them now or on the way, and not in the end.
    pub departures: Vec<NodeId>,
    /// The nodes that they would have to be copied from, if none of those answers.
    stranded_on: Vec<NodeId>,
}

impl Fate {
    /// `stages` has the slots' homes after each step, with whether that step copies.
    fn of(now: &[Home], stages: &[(&[Home], bool)], absent: &BTreeSet<NodeId>) -> Self {
        let first = |homes: &[Home]| homes.iter().find(|it| !absent.contains(&it.node)).copied();
        let mut fate = Self { origin: first(now), ..Self::default() };
        let mut before: HashSet<Home> = now.iter().copied().collect();
        for (index, (homes, copies)) in stages.iter().enumerate() {
            let primary = first(homes);
            let survives = primary.is_some_and(|home| *copies || before.contains(&home));
            // Keys that are out of reach already are lost only if their homes are given up.
            let stays = homes.iter().any(|home| before.contains(home));
            if !before.is_empty() && !survives && (fate.origin.is_some() || !stays) {
                let departures: Vec<NodeId> = now.iter().map(|home| home.node).collect();
                return Self { origin: fate.origin, dropped: true, departures, ..Self::default() };
            }
            let is_successor = |home: &Home| {
                Some(*home) != fate.origin && now.contains(home) && !fate.successors.contains(home)
            };
            let successor = primary.filter(is_successor);
            fate.successors.extend(successor);
            let after: HashSet<Home> = homes.iter().copied().collect();
            if fate.origin.is_some() {
                let new = homes.iter().filter(|home| !before.contains(home));
                fate.arrivals.extend(new.map(|home| (*home, index + 1 == stages.len())));
                fate.departures.extend(before.difference(&after).map(|home| home.node));
            } else if after != before {
                fate.stranded_on = now.iter().map(|home| home.node).collect();
            }
            before = after;
        }
        fate
    }

    /// Whether its keys have to be counted.
    pub fn changes(&self) -> bool {
        self.dropped
            || !(self.successors.is_empty()
                && self.arrivals.is_empty()
                && self.departures.is_empty())
    }
}

/// Parts of one map's slots, from 0 to 1.
#[derive(Default)]
pub(super) struct Coverage {
    /// Those whose keys were counted.
    pub listed: f64,
    /// Those that start empty, and whose keys were not counted.
    pub dropped_unlisted: f64,
}

/// For each of a layout's maps, the fates of all its slots in order. None for one that is not in use.
pub(super) struct Fates(Vec<Vec<Fate>>);

impl Fates {
    /// `absent` are the nodes that do not hold their keys just now.
    pub fn of(layout: &Layout, steps: &[Step], absent: &BTreeSet<NodeId>) -> Self {
        let mut stages: Vec<(Layout, bool)> = Vec::new();
        for step in steps {
            let before = stages.last().map_or(layout, |(layout, _)| layout);
            let mut after = Layout::new(before.maps.clone(), before.last_epoch());
            match step {
                Step::Jump(members) => after.jump_to(members),
                Step::Move(members) => {
                    after.prepare(members);
                    after.switch();
                    after.trim();
                }
            }
            stages.push((after, matches!(step, Step::Move(_))));
        }
        let of_map = |index: usize| -> Vec<Fate> {
            let layouts = || [layout].into_iter().chain(stages.iter().map(|(layout, _)| layout));
            let runs = layouts().flat_map(|layout| &layout.maps[index].runs);
            let ends: BTreeSet<u16> = runs.map(|run| run.last).collect();
            let mut first: usize = 0;
            let fate = |last: u16| {
                let homes = |layout| homes_of(layout, index, last);
                let after: Vec<(&[Home], bool)> =
                    stages.iter().map(|(layout, copies)| (homes(layout), *copies)).collect();
                let slots = usize::from(last) + 1 - first;
                first += slots;
                Fate { last, slots, ..Fate::of(homes(layout), &after, absent) }
            };
            ends.into_iter().map(fate).collect()
        };
        let maps = layout.maps.iter().enumerate();
        Self(maps.map(|(index, map)| if map.in_use() { of_map(index) } else { vec![] }).collect())
    }

    pub fn of_slot(&self, map: usize, slot: u16) -> Option<&Fate> {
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
        self.0.iter().flatten().flat_map(|fate| &fate.arrivals).map(|(home, _)| home.node).collect()
    }

    /// For each map, given the nodes whose keys were `listed`.
    pub fn coverage(&self, listed: &BTreeSet<NodeId>) -> Vec<Coverage> {
        let of_map = |fates: &Vec<Fate>| {
            let mut coverage = Coverage::default();
            for fate in fates {
                let share = fate.slots as f64 / SLOTS as f64;
                if fate.origin.is_some_and(|home| listed.contains(&home.node)) {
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

fn homes_of(layout: &Layout, map: usize, slot: u16) -> &[Home] {
    layout.maps[map].run_of(slot).map_or(&[], |run| &run.homes)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::routing::{Map, Placement};

    fn members(ids: impl IntoIterator<Item = i64>) -> Members {
        ids.into_iter().map(|id| (NodeId(id), Placement { weight: 1, zone: None })).collect()
    }

    #[test]
    fn a_stop_drops_just_the_slots_that_no_other_answering_node_has_and_a_move_drops_none() {
        for seed in 0..24 {
            let mut dice = SmallRng::seed_from_u64(seed);
            let copies = ["1", "2", "3", "all"][seed as usize % 4].parse().unwrap();
            let nodes: i64 = dice.random_range(2..6);
            let mut layout = Layout::new(vec![Map { quota_mb: 1, ..Map::homeless(copies) }], 0);
            layout.jump_to(&members(1..=nodes));
            let absent: BTreeSet<NodeId> =
                (2..=nodes).filter(|_| dice.random_bool(0.3)).map(NodeId).collect();

            let stop = [Step::Jump(members(2..=nodes)), Step::Move(members(2..=nodes))];
            let stopped = Fates::of(&layout, &stop, &absent);
            let moved = Fates::of(&layout, &[Step::Move(members(2..=9))], &BTreeSet::new());
            for slot in (0..SLOTS as u16).step_by(7) {
                let mut holders = homes_of(&layout, 0, slot).iter().map(|home| home.node);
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
