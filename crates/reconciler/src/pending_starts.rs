//! The orders for processes that are being started, and are no nodes yet.
//!
//! They live only in the leader's memory. So when a start fails, or its caller or the leader goes
//! away, the agent's next assignment lacks the process, and the agent stops it.

use std::collections::BTreeMap;

use memdeck_model::{
    agent_link::ProcessOrder,
    names::{HostId, ProcessId},
};
use memdeck_planner::node::ManagedProcess;
use tokio::sync::watch;

type PendingOrders = BTreeMap<ProcessId, (HostId, ProcessOrder)>;

#[derive(Default)]
pub struct PendingStarts {
    orders: watch::Sender<PendingOrders>,
    /// Held from a look at the hosts' room until the orders that take it are added.
    pub(crate) planning: tokio::sync::Mutex<()>,
}

/// Withdraws its orders when it is dropped.
pub(crate) struct PendingGuard {
    orders: watch::Sender<PendingOrders>,
    ids: Vec<ProcessId>,
}

impl Drop for PendingGuard {
    fn drop(&mut self) {
        self.orders.send_modify(|orders| orders.retain(|id, _| !self.ids.contains(id)));
    }
}

impl PendingStarts {
    pub(crate) fn add(&self, new: Vec<(HostId, ProcessOrder)>) -> PendingGuard {
        let ids: Vec<ProcessId> = new.iter().map(|(_, order)| order.id).collect();
        self.orders.send_modify(|orders| orders.extend(ids.iter().copied().zip(new)));
        PendingGuard { orders: self.orders.clone(), ids }
    }

    pub(crate) fn all(&self) -> Vec<(HostId, ProcessOrder)> {
        self.orders.borrow().values().copied().collect()
    }

    pub fn on(&self, host: HostId) -> Vec<ProcessOrder> {
        let orders = self.orders.borrow();
        orders.values().filter(|(its, _)| *its == host).map(|(_, order)| *order).collect()
    }

    /// Fires when orders are added or withdrawn.
    pub fn changes(&self) -> watch::Receiver<PendingOrders> {
        self.orders.subscribe()
    }
}

/// All that should run on one host, by id. Read `pending` before `stored`: an order is stored before
/// it is withdrawn, so it is then in at least one of them.
pub fn all_orders(pending: &[ProcessOrder], stored: &[ManagedProcess]) -> Vec<ProcessOrder> {
    let both = pending.iter().copied().chain(stored.iter().map(|process| process.order()));
    let mut by_id: BTreeMap<ProcessId, ProcessOrder> = BTreeMap::new();
    by_id.extend(both.map(|order| (order.id, order)));
    by_id.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(id: i64) -> ManagedProcess {
        let (host, id, settings) = (HostId(1), ProcessId(id), Default::default());
        ManagedProcess { host, id, port: 11211, settings, run: 0, may_restart: false }
    }

    #[test]
    fn an_order_lasts_as_long_as_its_guard_and_is_for_its_host_alone() {
        let pending = PendingStarts::default();
        let first = pending.add(vec![(HostId(1), stored(1).order())]);
        let _second =
            pending.add(vec![(HostId(1), stored(2).order()), (HostId(2), stored(3).order())]);
        let changes = pending.changes();
        drop(first);
        assert!(changes.has_changed().unwrap());
        assert_eq!(pending.on(HostId(1)), [stored(2).order()]);
    }

    #[test]
    fn a_start_that_has_just_been_stored_is_ordered_once_as_it_is_stored() {
        let pending = [ProcessOrder { port: None, ..stored(2).order() }, stored(3).order()];
        let expected = [1, 2, 3].map(|id| stored(id).order());
        assert_eq!(all_orders(&pending, &[stored(2), stored(1)]), expected);
    }
}
