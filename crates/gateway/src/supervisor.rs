//! Keeps a worker running on its thread. It passes orders on, and starts another worker after a
//! panic, which it first gives the orders that still stand.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use tokio::{sync::mpsc, time::sleep};
use tokio_util::task::TaskTracker;

use crate::{
    crew::Shared,
    worker::{self, Order},
};

/// More than a worker itself keeps of snapshots that were never released.
const MAX_SWAPS: usize = 16;

/// The orders that bring a new worker to where the last one stood, in the order that they came.
/// An unreleased swap needs the one before it too: only both tell which requests must be held.
#[derive(Default)]
struct Journal(Vec<Order>);

/// A copy of an order whose effect lasts.
fn lasting(order: &Order) -> Option<Order> {
    match order {
        Order::Swap { routes, draining: _ } => {
            Some(Order::Swap { routes: Arc::clone(routes), draining: TaskTracker::new().token() })
        }
        Order::Release { version } => Some(Order::Release { version: *version }),
        Order::ServeUntil(end) => Some(Order::ServeUntil(*end)),
        Order::Stop => Some(Order::Stop),
        Order::Adopt(_)
        | Order::Flushed { .. }
        | Order::Reply { .. }
        | Order::Retry
        | Order::Panic => None,
    }
}

impl Journal {
    fn note(&mut self, order: &Order) {
        let Some(order) = lasting(order) else { return };
        match &order {
            Order::Swap { routes, .. } => {
                let is_foreign = |earlier: &Order| matches!(earlier, Order::Swap { routes: old, .. } if old.installation != routes.installation);
                if self.0.iter().any(is_foreign) {
                    self.forget_routes_before(self.0.len());
                }
                let swaps: Vec<usize> = (0..self.0.len())
                    .filter(|index| matches!(self.0[*index], Order::Swap { .. }))
                    .collect();
                if swaps.len() >= MAX_SWAPS {
                    self.0.remove(swaps[MAX_SWAPS - 1]);
                }
            }
            Order::Release { version } => {
                let is_released = |earlier: &Order| matches!(earlier, Order::Swap { routes, .. } if routes.version <= *version);
                self.forget_routes_before(self.0.iter().rposition(is_released).unwrap_or(0));
                self.0.retain(|old| !matches!(old, Order::Release { version: v } if v <= version));
            }
            // Any other replaces the last of its kind.
            _ => self.0.retain(|old| std::mem::discriminant(old) != std::mem::discriminant(&order)),
        }
        self.0.push(order);
    }

    fn forget_routes_before(&mut self, index: usize) {
        let is_of_routes =
            |order: &mut Order| matches!(order, Order::Swap { .. } | Order::Release { .. });
        self.0.extract_if(..index, is_of_routes).for_each(drop);
    }

    fn is_stopping(&self) -> bool {
        self.0.iter().any(|order| matches!(order, Order::Stop))
    }
}

/// Runs until its worker has stopped on an order.
pub async fn run(
    thread: usize,
    shared: Arc<Shared>,
    is_alive: Arc<AtomicBool>,
    mut inbox: mpsc::UnboundedReceiver<Order>,
) {
    let (name, mut journal) = (format!("thread {}", thread + 1), Journal::default());
    while !journal.is_stopping() {
        // Each worker has a channel of its own, so that no answer for a client of the last one
        // reaches a client of this one.
        let (orders, received) = mpsc::unbounded_channel();
        journal.0.iter().filter_map(lasting).for_each(|order| drop(orders.send(order)));
        let mut worker =
            tokio::spawn(worker::run(thread, Arc::clone(&shared), orders.clone(), received));
        is_alive.store(true, Relaxed);
        shared.restarts.resume(&name);
        let ended = loop {
            tokio::select! {
                ended = &mut worker => break ended,
                Some(order) = inbox.recv() => {
                    journal.note(&order);
                    orders.send(order).ok();
                }
            }
        };
        is_alive.store(false, Relaxed);
        if ended.is_ok() {
            return;
        }
        // No request is in flight meanwhile, so a swap has drained as soon as it is noted.
        let mut pause = pin!(sleep(shared.restarts.fail(&name, Instant::now())));
        while !journal.is_stopping() {
            tokio::select! {
                () = &mut pause => break,
                Some(order) = inbox.recv() => journal.note(&order),
            }
        }
    }
}
