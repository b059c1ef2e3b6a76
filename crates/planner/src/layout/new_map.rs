//! Lays out the slot map of a number of copies that has just come into use, and leaves the other
//! maps, and any move in progress, as they are.

use memdeck_model::copies::Copies;

use super::maps::{Layout, LayoutMap};
use crate::placement::Members;

/// A move that is under way.
pub struct MoveInProgress {
    /// The members that it ends with.
    pub target: Members,
    pub has_switched: bool,
}

impl Layout {
    /// The map joins a move at the step that the move has reached. Nothing has to be copied for it:
    /// its one bucket is empty, and every write to that goes to the backfilling replicas too.
    pub fn start_map(&mut self, copies: Copies, members: &Members, moving: Option<MoveInProgress>) {
        let Some(index) = self.maps.iter().position(|map| map.copies == copies) else { return };
        let mut map: LayoutMap = self.maps.remove(index);
        // The map of one copy is kept up even while unused. Any other may lack copies.
        if copies != Copies::ONE {
            map.runs = LayoutMap::unassigned(copies).runs;
        }
        let others: Vec<LayoutMap> = std::mem::replace(&mut self.maps, vec![map]);
        self.reassign(members);
        if let Some(MoveInProgress { target, has_switched }) = moving {
            self.prepare(&target);
            if has_switched {
                self.switch();
            }
        }
        let started: Vec<LayoutMap> = std::mem::replace(&mut self.maps, others);
        self.maps.splice(index..index, started);
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::routing::SLOTS;

    use super::{super::maps::tests::members, *};

    #[test]
    fn a_map_started_at_any_step_of_a_move_ends_on_replicas_that_had_all_its_writes() {
        let (before, target) = (members(&[1, 2, 3]), members(&[2, 3, 4, 5]));
        let two: Copies = "2".parse().unwrap();
        for (new, has_switched) in [(0, false), (0, true), (1, false), (1, true)] {
            let mut maps = vec![LayoutMap::unassigned(Copies::ONE), LayoutMap::unassigned(two)];
            maps[1 - new].quota_mb = 1;
            let mut layout = Layout::new(maps, 0);
            layout.reassign(&before);
            layout.prepare(&target);
            if has_switched {
                layout.switch();
            }
            let (other, copies) = (layout.maps[1 - new].clone(), layout.maps[new].copies);
            layout.maps[new].quota_mb = 1;
            let moving = MoveInProgress { target: target.clone(), has_switched };
            layout.start_map(copies, &before, Some(moving));
            assert_eq!(layout.maps[1 - new], other);

            let started: LayoutMap = layout.maps[new].clone();
            if !has_switched {
                layout.switch();
            }
            layout.trim();
            for slot in 0..SLOTS as u16 {
                let (first, last) =
                    (started.run_of(slot).unwrap(), layout.maps[new].run_of(slot).unwrap());
                assert_eq!(last.replicas.len(), new + 1);
                for replica in &last.replicas {
                    assert!(first.written().any(|it| it == replica));
                    assert!(target.contains_key(&replica.node));
                }
            }
        }
    }
}
