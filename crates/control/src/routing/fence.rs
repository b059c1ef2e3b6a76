//! Takes homes out of slots at once, and leaves a move in progress as it is. No I/O.

use std::collections::BTreeSet;

use memdeck_model::{names::NodeId, routing::Home};

use super::layout::{Epochs, Layout, Map, Run};

impl Layout {
    /// Puts whatever `home` holds of one slot out of reach, now and later. The slot's other homes
    /// serve it. If it has none, it starts empty under a new epoch.
    pub fn fence_slot(&mut self, copies: u8, slot: u16, home: Home) {
        let map = self.maps.iter_mut().find(|map| map.copies.code() == copies);
        if let Some(run) = map.and_then(|map| map.isolate(slot))
            && run.home_on(home.node) == Some(home)
        {
            run.fence(home.node, &mut self.epochs);
        }
    }

    /// Takes `node` out of every slot that one of the `answering` nodes can serve.
    pub fn fence_node(&mut self, node: NodeId, answering: &BTreeSet<NodeId>) {
        for run in self.maps.iter_mut().flat_map(|map| &mut map.runs) {
            if run.homes.iter().any(|home| home.node != node && answering.contains(&home.node)) {
                run.fence(node, &mut self.epochs);
            }
        }
    }

    /// Whether a fence has taken away a home that the move in progress is to end with.
    pub fn lacks_targets(&self) -> bool {
        let mut runs = self.in_use().flat_map(|map| &map.runs);
        runs.any(|run| run.missing_targets().next().is_some())
    }

    /// Once the filling homes are full, makes homes of them and begins to fill those that are missing.
    pub fn prepare_missing_targets(&mut self) {
        for run in self.maps.iter_mut().filter(|map| map.in_use()).flat_map(|map| &mut map.runs) {
            run.homes.append(&mut run.filling);
            run.filling = run.missing_targets().map(|node| self.epochs.new_home(node)).collect();
        }
    }
}

impl Map {
    /// Makes `slot` a run of its own.
    fn isolate(&mut self, slot: u16) -> Option<&mut Run> {
        let index = self.runs.partition_point(|run| run.last < slot);
        let run = self.runs.get(index)?.clone();
        let part = |first: u16, last: u16| Run { first, last, ..run.clone() };
        let before = (run.first < slot).then(|| part(run.first, slot - 1));
        let after = (slot < run.last).then(|| part(slot + 1, run.last));
        let isolated = index + usize::from(before.is_some());
        self.runs.splice(index..=index, before.into_iter().chain([part(slot, slot)]).chain(after));
        self.runs.get_mut(isolated)
    }
}

impl Run {
    fn fence(&mut self, node: NodeId, epochs: &mut Epochs) {
        if matches!(self.homes[..], [only] if only.node == node) {
            // Empty homes agree with each other, so there is nothing left to copy.
            for home in self.homes.iter_mut().chain(&mut self.filling) {
                *home = epochs.new_home(home.node);
            }
            return;
        }
        // They are being filled from the primary, which gets no more writes.
        if self.homes.first().is_some_and(|primary| primary.node == node) {
            self.filling.clear();
        }
        self.homes.retain(|home| home.node != node);
        self.filling.retain(|home| home.node != node);
    }

    fn missing_targets(&self) -> impl Iterator<Item = NodeId> {
        self.target.iter().copied().filter(|node| self.home_on(*node).is_none())
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::routing::SLOTS;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::{
        super::layout::tests::{layout, members, runs},
        *,
    };

    /// As between two changes, so that the next gives new epochs.
    fn stored(layout: &mut Layout) {
        *layout = Layout::new(layout.maps.clone(), layout.last_epoch());
    }

    #[test]
    fn a_fence_changes_one_slot_and_its_home_never_comes_back() {
        for (copies, homes_left) in [("1", 1), ("2", 1), ("all", 2)] {
            for slot in [0, 77, SLOTS as u16 - 1] {
                let before = layout(copies, &[1, 2, 3]);
                let (mut after, code) = (before.clone(), before.maps[0].copies.code());
                let home = before.maps[0].run_of(slot).unwrap().homes[0];
                for _ in 0..2 {
                    after.fence_slot(code, slot, home);
                }
                for (number, (old, new)) in runs(&before).zip(runs(&after)).enumerate() {
                    assert_eq!(old.homes == new.homes, number != usize::from(slot));
                }
                let homes = &after.maps[0].run_of(slot).unwrap().homes;
                assert!(!homes.contains(&home) && homes.len() == homes_left, "{homes:?}");
            }
        }
    }

    #[test]
    fn a_node_keeps_the_slots_that_no_answering_node_can_serve() {
        let before = layout("2", &[1, 2, 3]);
        let mut after = before.clone();
        after.fence_node(NodeId(1), &[NodeId(2)].into());
        for (old, new) in runs(&before).zip(runs(&after)) {
            let gives_up =
                |home: &&Home| home.node == NodeId(1) && old.home_on(NodeId(2)).is_some();
            assert!(old.homes.iter().filter(|home| !gives_up(home)).eq(&new.homes));
        }
    }

    #[test]
    fn a_move_with_fences_at_any_step_ends_where_it_would_have() {
        let nodes = |layout: &Layout| -> Vec<Vec<NodeId>> {
            runs(layout).map(|run| run.homes.iter().map(|home| home.node).collect()).collect()
        };
        for (seed, copies) in (0..12).zip(["1", "2", "3", "all"].into_iter().cycle()) {
            let mut dice = SmallRng::seed_from_u64(seed);
            let mut fenced = layout(copies, &[1, 2, 3]);
            fenced.prepare(&members(&[2, 3, 4, 5]));
            let mut plain = fenced.clone();
            plain.switch();
            plain.trim();

            let mut gone: Vec<(u16, Home)> = Vec::new();
            for _ in 0..2 {
                for _ in 0..40 {
                    stored(&mut fenced);
                    let slot: u16 = dice.random_range(0..30) * 500;
                    let homes = &fenced.maps[0].run_of(slot).unwrap().homes;
                    let home = homes[dice.random_range(0..homes.len())];
                    fenced.fence_slot(fenced.maps[0].copies.code(), slot, home);
                    gone.push((slot, home));
                }
                stored(&mut fenced);
                if fenced.lacks_targets() {
                    fenced.prepare_missing_targets();
                }
                // A switch that made a home would have it serve reads with nothing in it.
                let last_epoch = fenced.last_epoch();
                fenced.switch();
                assert_eq!(fenced.last_epoch(), last_epoch, "seed {seed}");
            }
            fenced.trim();
            assert!(nodes(&fenced) == nodes(&plain), "seed {seed}");
            for (slot, home) in gone {
                assert!(!fenced.maps[0].run_of(slot).unwrap().homes.contains(&home), "seed {seed}");
            }
        }
    }
}
