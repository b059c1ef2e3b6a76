//! Takes replicas out of slots at once, and leaves a move in progress as it is.

use std::collections::BTreeSet;

use memdeck_model::{names::NodeId, routing::Replica};

use super::maps::{Epochs, Layout, LayoutMap, LayoutRun};

impl Layout {
    /// Puts whatever `replica` holds of one slot out of reach, now and later. The slot's other replicas
    /// serve it. If it has none, it starts empty under a new epoch.
    pub fn fence_slot(&mut self, copies: u8, slot: u16, replica: Replica) {
        let map = self.maps.iter_mut().find(|map| map.copies.code() == copies);
        if let Some(run) = map.and_then(|map| map.isolate(slot))
            && run.replica_on(replica.node) == Some(replica)
        {
            run.fence(replica.node, &mut self.epochs);
        }
    }

    /// Takes `node` out of every slot that one of the `answering` nodes can serve.
    pub fn fence_node(&mut self, node: NodeId, answering: &BTreeSet<NodeId>) {
        for run in self.maps.iter_mut().flat_map(|map| &mut map.runs) {
            let can_serve = |it: &Replica| it.node != node && answering.contains(&it.node);
            if run.replicas.iter().any(can_serve) {
                run.fence(node, &mut self.epochs);
            }
        }
    }

    /// Whether a fence has taken away a replica that the move in progress is to end with.
    pub fn lacks_targets(&self) -> bool {
        let mut runs = self.in_use().flat_map(|map| &map.runs);
        runs.any(|run| run.missing_targets().next().is_some())
    }

    /// Once the backfilling replicas are full, makes replicas of them and begins to fill those that are missing.
    pub fn prepare_missing_targets(&mut self) {
        for run in self.maps.iter_mut().filter(|map| map.in_use()).flat_map(|map| &mut map.runs) {
            run.replicas.append(&mut run.backfilling);
            run.backfilling =
                run.missing_targets().map(|node| self.epochs.new_replica(node)).collect();
        }
    }
}

impl LayoutMap {
    /// Makes `slot` a run of its own.
    fn isolate(&mut self, slot: u16) -> Option<&mut LayoutRun> {
        let index = self.runs.partition_point(|run| run.last < slot);
        let run = self.runs.get(index)?.clone();
        let part = |first: u16, last: u16| LayoutRun { first, last, ..run.clone() };
        let before = (run.first < slot).then(|| part(run.first, slot - 1));
        let after = (slot < run.last).then(|| part(slot + 1, run.last));
        let isolated = index + usize::from(before.is_some());
        self.runs.splice(index..=index, before.into_iter().chain([part(slot, slot)]).chain(after));
        self.runs.get_mut(isolated)
    }
}

impl LayoutRun {
    fn fence(&mut self, node: NodeId, epochs: &mut Epochs) {
        if matches!(self.replicas[..], [only] if only.node == node) {
            // Empty replicas agree with each other, so there is nothing left to copy.
            for replica in self.replicas.iter_mut().chain(&mut self.backfilling) {
                *replica = epochs.new_replica(replica.node);
            }
            return;
        }
        // They are being filled from the primary, which gets no more writes.
        if self.replicas.first().is_some_and(|primary| primary.node == node) {
            self.backfilling.clear();
        }
        self.replicas.retain(|replica| replica.node != node);
        self.backfilling.retain(|replica| replica.node != node);
    }

    fn missing_targets(&self) -> impl Iterator<Item = NodeId> {
        self.target.iter().copied().filter(|node| self.replica_on(*node).is_none())
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::routing::SLOTS;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::{
        super::maps::tests::{layout, members, runs},
        *,
    };

    #[test]
    fn a_fence_changes_one_slot_and_its_replica_never_comes_back() {
        for (copies, replicas_left) in [("1", 1), ("2", 1), ("all", 2)] {
            for slot in [0, 77, SLOTS as u16 - 1] {
                let before = layout(copies, &[1, 2, 3]);
                let (mut after, code) = (before.clone(), before.maps[0].copies.code());
                let replica = before.maps[0].run_of(slot).unwrap().replicas[0];
                for _ in 0..2 {
                    after.fence_slot(code, slot, replica);
                }
                for (number, (old, new)) in runs(&before).zip(runs(&after)).enumerate() {
                    assert_eq!(old.replicas == new.replicas, number != usize::from(slot));
                }
                let replicas = &after.maps[0].run_of(slot).unwrap().replicas;
                assert!(!replicas.contains(&replica), "{replicas:?}");
                assert_eq!(replicas.len(), replicas_left);
            }
        }
    }

    #[test]
    fn a_node_keeps_the_slots_that_no_answering_node_can_serve() {
        let before = layout("2", &[1, 2, 3]);
        let mut after = before.clone();
        after.fence_node(NodeId(1), &[NodeId(2)].into());
        for (old, new) in runs(&before).zip(runs(&after)) {
            let gives_up = |replica: &&Replica| {
                replica.node == NodeId(1) && old.replica_on(NodeId(2)).is_some()
            };
            assert!(old.replicas.iter().filter(|replica| !gives_up(replica)).eq(&new.replicas));
        }
    }

    #[test]
    fn a_move_with_fences_at_any_step_ends_where_it_would_have() {
        let nodes = |layout: &Layout| -> Vec<Vec<NodeId>> {
            runs(layout)
                .map(|run| run.replicas.iter().map(|replica| replica.node).collect())
                .collect()
        };
        for (seed, copies) in (0..12).zip(["1", "2", "3", "all"].into_iter().cycle()) {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut fenced = layout(copies, &[1, 2, 3]);
            fenced.prepare(&members(&[2, 3, 4, 5]));
            let mut plain = fenced.clone();
            plain.switch();
            plain.trim();

            let mut gone: Vec<(u16, Replica)> = Vec::new();
            for _ in 0..2 {
                for _ in 0..40 {
                    // An edit ends a change, so that the next gives new epochs.
                    fenced.edit(|_| ());
                    let slot: u16 = rng.random_range(0..30) * 500;
                    let replicas = &fenced.maps[0].run_of(slot).unwrap().replicas;
                    let replica = replicas[rng.random_range(0..replicas.len())];
                    fenced.fence_slot(fenced.maps[0].copies.code(), slot, replica);
                    gone.push((slot, replica));
                }
                fenced.edit(|_| ());
                if fenced.lacks_targets() {
                    fenced.prepare_missing_targets();
                }
                // A switch that made a replica would have it serve reads with nothing in it.
                let last_epoch = fenced.last_epoch();
                fenced.switch();
                assert_eq!(fenced.last_epoch(), last_epoch, "seed {seed}");
            }
            fenced.trim();
            assert!(nodes(&fenced) == nodes(&plain), "seed {seed}");
            for (slot, replica) in gone {
                let run = fenced.maps[0].run_of(slot).unwrap();
                assert!(!run.replicas.contains(&replica), "seed {seed}");
            }
        }
    }
}
