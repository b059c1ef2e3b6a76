//! Stands in for Postgres: the state that outlives a control server, changed one transaction at a time.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    mem,
    rc::Rc,
};

use memdeck_model::operations::{OperationKind, OperationState};
use memdeck_planner::cluster::{ClusterChanges, Commit, JournalEntry};

use super::stored::StoredCluster;
use crate::world::{ChangeSignal, Scheduler};

pub struct SimulatedDatabase {
    clock: Rc<Scheduler>,
    pub stored: RefCell<StoredCluster>,
    /// How many faults keep it from answering.
    pub outages: Cell<u32>,
    pub commits: ChangeSignal,
    /// How often each kind of thing has happened.
    pub counts: RefCell<BTreeMap<String, u64>>,
}

impl SimulatedDatabase {
    pub fn new(clock: &Rc<Scheduler>, stored: StoredCluster) -> Self {
        let (outages, commits, counts) = Default::default();
        Self { clock: Rc::clone(clock), stored: stored.into(), outages, commits, counts }
    }

    pub fn count(&self, what: &str, more: u64) {
        *self.counts.borrow_mut().entry(what.to_owned()).or_default() += more;
    }

    /// Takes as long as a query. None if Postgres is away.
    pub async fn round_trip(&self) -> Option<()> {
        self.clock.sleep(self.clock.micros(100..3000)).await;
        (self.outages.get() == 0).then_some(())
    }

    /// One transaction. `change` gives None if it has changed nothing.
    pub fn commit(
        &self,
        change: impl FnOnce(&mut StoredCluster) -> Option<Commit>,
    ) -> Option<Commit> {
        let stored: &mut StoredCluster = &mut self.stored.borrow_mut();
        stored.now = Some((self.clock.wall(), self.clock.elapsed()));
        let commit: Commit = change(stored)?;
        stored.reload();
        for cluster in &mut stored.clusters {
            let ClusterChanges { ended, journal, .. } = mem::take(&mut cluster.changes);
            for entry in journal {
                if let JournalEntry::Event(event) = entry {
                    self.clock.log(format_args!("{}", event.message));
                    self.count(event.kind, 1);
                }
            }
            for it in ended {
                self.count(&format!("{} {}", it.kind, it.state), 1);
                if (it.kind, it.state) == (OperationKind::Refill, OperationState::Failed) {
                    stored.refill_failed_at.insert(it.cluster_id, self.clock.now());
                }
            }
        }
        for (operation, event) in stored.ended.drain(..) {
            self.clock.log(format_args!("{}", event.message));
            if let Some(order) = operation.order.bucket {
                self.count(&format!("{} {}", order.action, operation.state), 1);
            }
        }
        stored.version += u64::from(commit != Commit::Quiet);
        self.commits.notify();
        Some(commit)
    }
}
