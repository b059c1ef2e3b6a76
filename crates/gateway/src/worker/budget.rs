//! Holds what clients' unread replies and half-received requests take to the gateway's budget.
//!
//! A thread keeps one sum, which it corrects when a client is left holding more or less than before.
//! Only when that is high does it look at other threads, and at which buckets hold how much.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use memdeck_model::{gateways::BufferMemory, names::BucketId};

use super::{Clients, client::Client};
use crate::{crew::Shared, meters::Counter};

/// Past this much of the budget, buckets with more than an equal share of it are throttled.
const THROTTLE_PERCENT: usize = 75;
/// Past all of it, clients are closed until this much is left.
const CLOSE_TO_PERCENT: usize = 90;
/// A client that has moved no byte for so long is closed before one that has.
const INACTIVE: Duration = Duration::from_secs(1);
/// After so long it is closed as soon as its bucket is throttled, to free the bucket's other clients.
const ABANDONED: Duration = Duration::from_secs(10);

#[derive(Default)]
#[repr(align(64))]
struct Lane(Counter);

/// What all threads hold, and what the budget has cost clients.
pub struct BudgetMeters {
    lanes: Box<[Lane]>,
    pub dropped_replies: AtomicU64,
    closed_connections: AtomicU64,
}

impl BudgetMeters {
    pub fn new(threads: usize) -> Self {
        Self {
            lanes: (0..threads).map(|_| Lane::default()).collect(),
            dropped_replies: AtomicU64::new(0),
            closed_connections: AtomicU64::new(0),
        }
    }

    fn used(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.0.get()).sum()
    }

    pub fn figures(&self, budget_bytes: usize) -> BufferMemory {
        BufferMemory {
            budget_bytes: budget_bytes as u64,
            used_bytes: self.used(),
            dropped_replies: self.dropped_replies.load(Relaxed),
            closed_connections: self.closed_connections.load(Relaxed),
        }
    }
}

/// One thread's account. It may hold more than its part while the others hold less.
pub struct Budget {
    shared: Arc<Shared>,
    thread: usize,
    /// A hundredth of this thread's part.
    percent: usize,
    used: usize,
    /// `used`, as other threads see it.
    published: usize,
    is_throttling: bool,
}

/// The clients of one bucket that hold anything. Those without a bucket count as one more.
#[derive(Default)]
struct Holders {
    bytes: usize,
    clients: Vec<usize>,
}

fn bucket_of(client: &Client) -> Option<BucketId> {
    client.session.bucket.as_ref().map(|bucket| bucket.id)
}

impl Budget {
    pub fn new(shared: Arc<Shared>, thread: usize) -> Self {
        let percent: usize = shared.limits.memory_bytes / shared.threads / 100;
        Self { shared, thread, percent, used: 0, published: 0, is_throttling: false }
    }

    /// Brings the sum up to date with what `client` holds.
    #[inline]
    pub fn charge(&mut self, client: &mut Client) {
        let held: usize = client.buffered_bytes();
        self.used = self.used + held - std::mem::replace(&mut client.charged, held);
    }

    pub fn remove(&mut self, client: &Client) {
        self.used -= client.charged;
    }

    /// Call at the end of a turn. True if it has left clients with something to do.
    #[inline]
    pub fn enforce(&mut self, clients: &mut Clients, now: Instant) -> bool {
        if self.used == self.published {
            return false;
        }
        self.publish();
        self.is_past(if self.is_throttling { 100 } else { THROTTLE_PERCENT })
            && self.share_out(clients, now)
    }

    /// Call on each tick, since other threads' use changes too.
    pub fn review(&mut self, clients: &mut Clients, now: Instant) {
        if self.is_throttling || self.is_past(THROTTLE_PERCENT) {
            self.share_out(clients, now);
        }
    }

    fn publish(&mut self) {
        self.shared.budget.lanes[self.thread].0.set(self.used as u64);
        self.published = self.used;
    }

    /// Whether this thread is past so much of its part, and the gateway of the whole.
    fn is_past(&self, percent: usize) -> bool {
        let part: usize = self.percent * percent;
        self.used > part && self.shared.budget.used() > (part * self.shared.threads) as u64
    }

    #[cold]
    fn share_out(&mut self, clients: &mut Clients, now: Instant) -> bool {
        let mut buckets: HashMap<Option<BucketId>, Holders> = HashMap::new();
        for (index, client) in clients.all.iter().filter(|(_, client)| client.charged > 0) {
            let holders: &mut Holders = buckets.entry(bucket_of(client)).or_default();
            holders.bytes += client.charged;
            holders.clients.extend(client.is_open().then_some(index));
        }
        if self.is_past(100) {
            self.close_largest(&mut buckets, clients, now);
        }
        self.is_throttling = self.is_past(THROTTLE_PERCENT);
        let share: usize = self.percent * THROTTLE_PERCENT / buckets.len().max(1);
        clients.visit(|client| {
            let throttled: bool = self.is_throttling
                && buckets.get(&bucket_of(client)).is_some_and(|holders| holders.bytes > share);
            if throttled && client.charged > 0 && client.is_inactive(ABANDONED, now) {
                self.close(client);
                return true;
            }
            client.replies.throttle(throttled) && !throttled
        });
        !clients.busy.is_empty()
    }

    /// Each client that it closes is of the bucket that then holds the most.
    fn close_largest(
        &mut self,
        buckets: &mut HashMap<Option<BucketId>, Holders>,
        clients: &mut Clients,
        now: Instant,
    ) {
        for holders in buckets.values_mut() {
            holders.clients.sort_by_key(|index| {
                let client: &Client = &clients.all[*index];
                (client.is_inactive(INACTIVE, now), client.charged, Reverse(*index))
            });
        }
        while self.is_past(CLOSE_TO_PERCENT) {
            let open = buckets.values_mut().filter(|holders| !holders.clients.is_empty());
            let Some(largest) = open.max_by_key(|holders| holders.bytes) else { return };
            if let Some(client) = largest.clients.pop().and_then(|index| clients.rouse(index)) {
                largest.bytes -= client.charged;
                self.close(client);
            }
        }
    }

    fn close(&mut self, client: &mut Client) {
        client.close();
        self.charge(client);
        self.publish();
        self.shared.budget.closed_connections.fetch_add(1, Relaxed);
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        self.shared.budget.lanes[self.thread].0.set(0);
    }
}
