//! Puts one client's replies back into the order of its requests, and bounds what it has waiting.

use std::{collections::VecDeque, mem};

use super::buffers::{BufferPool, ByteQueue};

/// The most requests that a client has at the nodes. Each key of a `get` is one.
const MAX_IN_FLIGHT: usize = 512;
/// Fewer are let through when replies of the client's recent size would come to more than this.
const MAX_EXPECTED: usize = 4 << 20;
/// The size that is expected of a new client's replies.
const FIRST_GUESS: usize = 64 << 10;
/// With this much that it has not read, no more of a client's requests are taken.
const MAX_UNREAD: usize = 1 << 20;
/// Past this, values that were asked for already are dropped. A node connection is shared, and
/// cannot wait for one client.
const HARD_MAX_UNREAD: usize = 64 << 20;
/// Worth a write of its own, even with more on the way.
const FULL_WRITE: usize = 64 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
struct ReplyBounds {
    in_flight: usize,
    unread: usize,
    hard_unread: usize,
}

const USUAL: ReplyBounds =
    ReplyBounds { in_flight: MAX_IN_FLIGHT, unread: MAX_UNREAD, hard_unread: HARD_MAX_UNREAD };
/// While its bucket is over its share of the memory budget: one request at a time.
const THROTTLED: ReplyBounds = ReplyBounds { in_flight: 1, unread: 1, hard_unread: MAX_UNREAD };

#[derive(Default)]
pub struct ReplyQueue {
    /// In order, and ready to be written.
    pub output: ByteQueue,
    /// From the oldest unanswered request on. Some hold a reply that came early.
    waiting: VecDeque<Option<Vec<u8>>>,
    /// The ticket of `waiting[0]`.
    first: u64,
    early_bytes: usize,
    expected_size: usize,
    /// Output is kept until the requests before this ticket are answered. They arrived together,
    /// so their client waits for them all, and one write costs half of two.
    write_at: u64,
    /// The ticket after that of the last write to a key with several replicas.
    synced_at: u64,
    bounds: ReplyBounds,
    /// Whether the connection is closed, so that no reply need be kept.
    is_discarding: bool,
}

impl ReplyQueue {
    pub fn new() -> Self {
        Self { expected_size: FIRST_GUESS, bounds: USUAL, ..Self::default() }
    }

    #[inline]
    pub fn has_capacity(&self) -> bool {
        self.waiting.len() < self.bounds.in_flight
            && self.waiting.len() * self.expected_size < MAX_EXPECTED
            && self.unread() < self.bounds.unread
    }

    #[inline]
    pub fn is_overfull(&self) -> bool {
        self.unread() > self.bounds.hard_unread
    }

    /// Says whether that is a change.
    pub fn throttle(&mut self, throttled: bool) -> bool {
        let bounds: ReplyBounds = if throttled { THROTTLED } else { USUAL };
        mem::replace(&mut self.bounds, bounds) != bounds
    }

    #[inline]
    pub fn footprint(&mut self) -> usize {
        self.output.footprint() + self.early_bytes
    }

    /// Frees the replies that it has, and keeps none that come.
    pub fn discard(&mut self) {
        self.waiting.iter_mut().flatten().for_each(|early| *early = Vec::new());
        (self.output, self.early_bytes, self.is_discarding) = (ByteQueue::default(), 0, true);
    }

    #[inline]
    fn unread(&self) -> usize {
        self.output.len() + self.early_bytes
    }

    #[inline]
    pub fn all_answered(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Keeps a place for a reply that comes later.
    #[inline]
    pub fn reserve(&mut self) -> u64 {
        self.waiting.push_back(None);
        self.first + self.waiting.len() as u64 - 1
    }

    /// Whether no place has been kept after that of `ticket`.
    pub fn is_last(&self, ticket: u64) -> bool {
        ticket + 1 == self.first + self.waiting.len() as u64
    }

    /// Notes that the request with `ticket` is a write that goes to several replicas.
    pub fn await_sync(&mut self, ticket: u64) {
        self.synced_at = ticket + 1;
    }

    /// Whether all such writes are answered. Until then only their primary is sure to have them.
    pub fn is_synced(&self) -> bool {
        self.first >= self.synced_at
    }

    /// Whether the reply for `ticket` is all that the client waits for.
    #[inline]
    pub fn is_only(&self, ticket: u64) -> bool {
        ticket == self.first && self.waiting.len() == 1 && self.output.is_empty()
    }

    /// Notes a reply's size, which [`Self::fill`] did not see all of.
    pub fn expect(&mut self, size: usize) {
        self.expected_size = self.expected_size.max(size);
    }

    /// Adds a reply that is known at once.
    pub fn push(&mut self, pool: &mut BufferPool, write: impl FnOnce(&mut Vec<u8>)) {
        let ticket = self.reserve();
        self.fill(ticket, pool, write);
    }

    #[inline]
    pub fn fill(&mut self, ticket: u64, pool: &mut BufferPool, write: impl FnOnce(&mut Vec<u8>)) {
        let size;
        if ticket == self.first {
            let output = self.output.back_from(pool);
            let before = output.len();
            write(output);
            size = output.len() - before;
            self.waiting.pop_front();
            self.first += 1;
            while let Some(Some(early)) = self.waiting.pop_front_if(|reply| reply.is_some()) {
                output.extend_from_slice(&early);
                self.early_bytes -= early.len();
                self.first += 1;
                pool.give(early);
            }
        } else {
            let mut early = pool.take();
            if !self.is_discarding {
                write(&mut early);
            }
            size = early.len();
            self.early_bytes += size;
            self.waiting[(ticket - self.first) as usize] = Some(early);
        }
        self.expected_size = size.max(self.expected_size - self.expected_size / 16);
    }

    #[inline]
    pub fn is_worth_writing(&self) -> bool {
        self.first >= self.write_at || self.output.len() >= FULL_WRITE
    }

    /// Call when the output is empty: the next write is for all that is in flight now.
    #[inline]
    pub fn start_batch(&mut self) {
        if self.first >= self.write_at {
            self.write_at = self.first + self.waiting.len() as u64;
        }
    }

    /// Lets the output go without the rest of its batch.
    pub fn uncork(&mut self) {
        self.write_at = self.first;
    }
}
