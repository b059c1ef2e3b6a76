//! Counters that one thread adds to and any thread can read.

use std::{
    array,
    ops::Index,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use memdeck_model::link::BucketStats;
use memdeck_protocol::{node::Outcome, reply::KeyReply, request::Verb, sync};

use crate::{
    growth::Growth,
    observe::{Sampling, Timings},
    pace::Pace,
};

/// With a single writer, a load and a store do, and cost no more than a plain addition.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What is counted for each bucket.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tally {
    GetHits,
    GetMisses,
    /// Stores without a CAS value.
    Stores,
    CasHits,
    CasMisses,
    CasConflicts,
    TouchHits,
    TouchMisses,
    IncrementHits,
    IncrementMisses,
    DecrementHits,
    DecrementMisses,
    DeleteHits,
    DeleteMisses,
    Flushes,
    Errors,
    Timeouts,
    FailedLogins,
    RefusedByRate,
    RefusedConnections,
    RefusedBySize,
    RefusedByMode,
    RefusedByQuota,
    BytesIn,
    BytesOut,
    Connects,
    Disconnects,
}

const TALLIES: usize = Tally::Disconnects as usize + 1;

impl Tally {
    /// Files a request where its node files it, so that the two agree.
    #[inline]
    pub fn of(verb: Verb, answer: &KeyReply<'_>) -> Option<Self> {
        let outcome = match answer {
            KeyReply::Hit(_) | KeyReply::Silent => Outcome::Done,
            KeyReply::Miss => Outcome::NotFound,
            KeyReply::Status(status) => status.outcome,
            KeyReply::Failed(_) => Outcome::Error,
        };
        let (hit, miss) = match verb {
            _ if outcome == Outcome::Error => return Some(Self::Errors),
            Verb::Inspect => return None,
            Verb::Discard(_) => return Some(Self::Errors),
            Verb::Store => return Some(Self::Stores),
            Verb::CompareAndStore if outcome == Outcome::Exists => return Some(Self::CasConflicts),
            Verb::CompareAndStore => (Self::CasHits, Self::CasMisses),
            Verb::Get | Verb::MetaGet => (Self::GetHits, Self::GetMisses),
            Verb::MetaGetAndTouch => (Self::TouchHits, Self::GetMisses),
            Verb::GetAndTouch | Verb::Touch => (Self::TouchHits, Self::TouchMisses),
            Verb::Delete => (Self::DeleteHits, Self::DeleteMisses),
            Verb::Increment => (Self::IncrementHits, Self::IncrementMisses),
            Verb::Decrement => (Self::DecrementHits, Self::DecrementMisses),
        };
        Some(if outcome == Outcome::Done { hit } else { miss })
    }
}

/// One thread's counters, on cache lines of their own.
#[derive(Default)]
#[repr(align(64))]
struct Lane {
    tallies: [Counter; TALLIES],
    /// Bytes that the thread has drawn from [`Meters::growth`], and has yet to store.
    credit: Counter,
}

/// A bucket's counters since the gateway started. They pass from each snapshot to the next.
#[derive(Default)]
pub struct Meters {
    lanes: Box<[Lane]>,
    /// Where the last report left off.
    pub reported: Mark,
    /// Where a client's `stats reset` left off.
    pub reset: Mark,
    pub evictions_at_reset: AtomicU64,
    /// None until the console has told them.
    stats: Mutex<Option<BucketStats>>,
    /// Held while the console lists the bucket's keys for this gateway.
    pub dumping: tokio::sync::Mutex<()>,
    pub growth: Growth,
    pub pace: Pace,
    pub timings: Timings,
    pub sampling: Sampling,
    /// Open connections.
    seats: AtomicU64,
}

impl Meters {
    pub fn new(threads: usize) -> Self {
        let lanes = (0..threads).map(|_| Lane::default()).collect();
        Self { lanes, timings: Timings::new(threads), ..Self::default() }
    }

    /// Only worker `thread` may call this.
    #[inline]
    pub fn add(&self, thread: usize, tally: Tally, amount: usize) {
        self.lanes[thread].tallies[tally as usize].add(amount as u64);
    }

    /// Takes `bytes` from the credit of worker `thread`, if it has so many.
    #[inline]
    pub fn pay(&self, thread: usize, bytes: u64) -> bool {
        self.credit(thread).checked_sub(bytes).map(|left| self.set_credit(thread, left)).is_some()
    }

    #[inline]
    pub fn credit(&self, thread: usize) -> u64 {
        self.lanes[thread].credit.get()
    }

    /// Only worker `thread` may call this.
    #[inline]
    pub fn set_credit(&self, thread: usize, bytes: u64) {
        self.lanes[thread].credit.0.store(bytes, Relaxed);
    }

    /// Counts a new connection of worker `thread`, or its refusal if `limit` are open.
    pub fn connect(&self, thread: usize, limit: Option<u32>) -> bool {
        let open = self.seats.fetch_add(1, Relaxed);
        let admitted = limit.is_none_or(|limit| open < limit.into());
        if !admitted {
            self.seats.fetch_sub(1, Relaxed);
        }
        self.add(thread, if admitted { Tally::Connects } else { Tally::RefusedConnections }, 1);
        admitted
    }

    pub fn disconnect(&self, thread: usize) {
        self.seats.fetch_sub(1, Relaxed);
        self.add(thread, Tally::Disconnects, 1);
    }

    pub fn stats(&self) -> Option<BucketStats> {
        *self.stats.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_stats(&self, stats: BucketStats) {
        *self.stats.lock().unwrap_or_else(PoisonError::into_inner) = Some(stats);
    }

    pub fn totals(&self) -> Totals {
        Totals(array::from_fn(|tally| {
            self.lanes.iter().map(|lane| lane.tallies[tally].get()).sum()
        }))
    }
}

/// A reading of [`Meters`], or the difference of two.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals([u64; TALLIES]);

impl Totals {
    pub fn since(self, earlier: Self) -> Self {
        Self(array::from_fn(|tally| self.0[tally].saturating_sub(earlier.0[tally])))
    }

    pub fn sets(&self) -> u64 {
        self.sum(&[Tally::Stores, Tally::CasHits, Tally::CasMisses, Tally::CasConflicts])
    }

    pub fn connections(&self) -> u64 {
        self[Tally::Connects].saturating_sub(self[Tally::Disconnects])
    }

    pub fn sum(&self, tallies: &[Tally]) -> u64 {
        tallies.iter().map(|tally| self[*tally]).sum()
    }
}

impl Index<Tally> for Totals {
    type Output = u64;

    fn index(&self, tally: Tally) -> &u64 {
        &self.0[tally as usize]
    }
}

/// A reading to count from.
#[derive(Default)]
pub struct Mark(Mutex<Totals>);

impl Mark {
    pub fn get(&self) -> Totals {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, totals: Totals) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = totals;
    }
}

/// What one node has counted of this gateway's syncs since the last report. Any thread adds to it.
#[derive(Default)]
pub struct CopyMeters([AtomicU64; 4]);

impl CopyMeters {
    pub fn add(&self, sync::SyncCommands { hits, misses, sets, deletes }: sync::SyncCommands) {
        for (counter, amount) in self.0.iter().zip([hits, misses, sets, deletes]) {
            if amount > 0 {
                counter.fetch_add(amount, Relaxed);
            }
        }
    }

    pub fn take(&self) -> sync::SyncCommands {
        let [hits, misses, sets, deletes] = self.0.each_ref().map(|n| n.swap(0, Relaxed));
        sync::SyncCommands { hits, misses, sets, deletes }
    }
}

/// How one node has served this gateway. Any thread adds to the counts, which a report takes.
#[derive(Default)]
pub struct NodeMeters {
    pub timings: Timings,
    pub errors: AtomicU64,
    pub timeouts: AtomicU64,
}

impl NodeMeters {
    pub fn new(threads: usize) -> Self {
        Self { timings: Timings::new(threads), ..Self::default() }
    }

    #[cold]
    pub fn count_error(&self, timed_out: bool) {
        self.errors.fetch_add(1, Relaxed);
        self.timeouts.fetch_add(timed_out.into(), Relaxed);
    }
}
