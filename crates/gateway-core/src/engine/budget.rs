//! Holds what clients' unread replies and half-received requests take to the gateway's budget.
//!
//! A thread keeps one sum, which it corrects when a client is left holding more or less than
//! before. Only when that is high does it look at other threads, and at which buckets hold how
//! much.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use memdeck_model::names::BucketId;

use super::client::{ClientConn, ClientTable};
use crate::messages::GatewayShared;

/// Past this much of the budget, buckets with more than an equal share of it are throttled.
const THROTTLE_PERCENT: usize = 75;
/// Past all of it, clients are closed until this much is left.
const CLOSE_TO_PERCENT: usize = 90;
/// A client that has moved no byte for so long is closed before one that has.
const INACTIVE: Duration = Duration::from_secs(1);
/// After so long it is closed as soon as its bucket is throttled, to free the bucket's other
/// clients.
const ABANDONED: Duration = Duration::from_secs(10);

/// One thread's account. It may hold more than its part while the others hold less.
pub struct MemoryBudget {
    shared: Arc<GatewayShared>,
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
struct BucketBuffers {
    bytes: usize,
    clients: Vec<usize>,
}

fn bucket_of(client: &ClientConn) -> Option<BucketId> {
    client.session.bucket.as_ref().map(|bucket| bucket.id)
}

impl MemoryBudget {
    pub fn new(shared: Arc<GatewayShared>, thread: usize) -> Self {
        let percent: usize = shared.settings.limits.memory_bytes / shared.settings.threads / 100;
        Self { shared, thread, percent, used: 0, published: 0, is_throttling: false }
    }

    /// Brings the sum up to date with what `client` holds.
    #[inline]
    pub fn charge(&mut self, client: &mut ClientConn) {
        let held: usize = client.buffered_bytes();
        self.used = self.used + held - std::mem::replace(&mut client.charged, held);
    }

    pub fn remove(&mut self, client: &ClientConn) {
        self.used -= client.charged;
    }

    /// Call at the end of a turn. True if it has left clients with something to do.
    #[inline]
    pub fn enforce(&mut self, clients: &mut ClientTable, now: Instant) -> bool {
        if self.used == self.published {
            return false;
        }
        self.publish();
        self.is_past(if self.is_throttling { 100 } else { THROTTLE_PERCENT })
            && self.share_out(clients, now)
    }

    /// Call on each tick, since other threads' use changes too.
    pub fn review(&mut self, clients: &mut ClientTable, now: Instant) {
        if self.is_throttling || self.is_past(THROTTLE_PERCENT) {
            self.share_out(clients, now);
        }
    }

    fn publish(&mut self) {
        self.shared.metrics.set_buffered(self.thread, self.used);
        self.published = self.used;
    }

    /// Whether this thread is past so much of its part, and the gateway of the whole.
    fn is_past(&self, percent: usize) -> bool {
        let part: usize = self.percent * percent;
        self.used > part
            && self.shared.metrics.buffered() > (part * self.shared.settings.threads) as u64
    }

    #[cold]
    fn share_out(&mut self, clients: &mut ClientTable, now: Instant) -> bool {
        let mut buckets: BTreeMap<Option<BucketId>, BucketBuffers> = BTreeMap::new();
        for (index, client) in clients.all.iter().filter(|(_, client)| client.charged > 0) {
            let holders: &mut BucketBuffers = buckets.entry(bucket_of(client)).or_default();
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
        clients.has_work()
    }

    /// Each client that it closes is of the bucket that then holds the most.
    fn close_largest(
        &mut self,
        buckets: &mut BTreeMap<Option<BucketId>, BucketBuffers>,
        clients: &mut ClientTable,
        now: Instant,
    ) {
        for holders in buckets.values_mut() {
            holders.clients.sort_by_key(|index| {
                let client: &ClientConn = &clients.all[*index];
                (client.is_inactive(INACTIVE, now), client.charged, Reverse(*index))
            });
        }
        while self.is_past(CLOSE_TO_PERCENT) {
            let open = buckets.values_mut().filter(|holders| !holders.clients.is_empty());
            let Some(largest) = open.max_by_key(|holders| holders.bytes) else { return };
            if let Some(client) = largest.clients.pop().and_then(|index| clients.activate(index)) {
                largest.bytes -= client.charged;
                self.close(client);
            }
        }
    }

    fn close(&mut self, client: &mut ClientConn) {
        client.close();
        self.charge(client);
        self.publish();
        self.shared.metrics.closed_for_memory.fetch_add(1, Relaxed);
    }
}

impl Drop for MemoryBudget {
    fn drop(&mut self) {
        self.shared.metrics.set_buffered(self.thread, 0);
    }
}
