//! Counters that one thread adds to and any thread can read.

use std::{
    array,
    ops::Index,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use memdeck_protocol::{node::Outcome, reply::Answer, request::Verb, sync};

use crate::{growth::Growth, pace::Pace};

/// With a single writer, a load and a store do, and cost no more than a plain addition.
#[derive(Default)]
struct Counter(AtomicU64);

impl Counter {
    #[inline]
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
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
    pub fn of(verb: Verb, answer: &Answer<'_>) -> Option<Self> {
        let outcome = match answer {
            Answer::Hit(_) | Answer::Silent => Outcome::Done,
            Answer::Miss => Outcome::NotFound,
            Answer::Status(status) => status.outcome,
            Answer::Failed(_) => Outcome::Error,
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
    pub growth: Growth,
    pub pace: Pace,
    /// Open connections.
    seats: AtomicU64,
}

impl Meters {
    pub fn new(threads: usize) -> Self {
        let lanes = (0..threads).map(|_| Lane::default()).collect();
        Self { lanes, ..Self::default() }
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
    pub fn add(&self, sync::Tally { hits, misses, sets, deletes }: sync::Tally) {
        for (counter, amount) in self.0.iter().zip([hits, misses, sets, deletes]) {
            if amount > 0 {
                counter.fetch_add(amount, Relaxed);
            }
        }
    }

    pub fn take(&self) -> sync::Tally {
        let [hits, misses, sets, deletes] = self.0.each_ref().map(|n| n.swap(0, Relaxed));
        sync::Tally { hits, misses, sets, deletes }
    }
}

/// Each doubling of time is split into this many steps, so a figure is off by at most 1/16.
const STEPS: u32 = 8;
const BINS: usize = (STEPS * (u32::BITS - STEPS.ilog2() + 1)) as usize;

/// One thread's requests, by the microseconds that they took.
#[repr(align(64))]
pub struct Latencies([Counter; BINS]);

impl Default for Latencies {
    fn default() -> Self {
        Self(array::from_fn(|_| Counter::default()))
    }
}

impl Latencies {
    #[inline]
    pub fn record(&self, micros: u32) {
        let shift = (micros | STEPS).ilog2() - STEPS.ilog2();
        self.0[(shift * STEPS + (micros >> shift)) as usize].add(1);
    }
}

/// A reading of every thread's [`Latencies`], or the difference of two.
pub struct Histogram([u64; BINS]);

impl Histogram {
    pub fn read(threads: &[Latencies]) -> Self {
        Self(array::from_fn(|bin| threads.iter().map(|thread| thread.0[bin].get()).sum()))
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self(array::from_fn(|bin| self.0[bin].saturating_sub(earlier.0[bin])))
    }

    /// The middle of the bin that `percent` of the requests do not exceed.
    pub fn percentile(&self, percent: u64) -> Option<u64> {
        let rank = (self.0.iter().sum::<u64>() * percent).div_ceil(100).max(1);
        let mut seen: u64 = 0;
        let bin = self.0.iter().position(|count| {
            seen += count;
            seen >= rank
        })? as u32;
        let shift = (bin / STEPS).saturating_sub(1);
        Some((u64::from(bin - shift * STEPS) << shift) + (1 << shift) / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_within_a_sixteenth() {
        for micros in [0, 1, 7, 8, 15, 16, 100, 999, 65_535, 1_000_000, u32::MAX] {
            let threads = [Latencies::default()];
            threads[0].record(micros);
            let found = Histogram::read(&threads).percentile(50).unwrap();
            assert!(found.abs_diff(micros.into()) <= u64::from(micros) / 16, "{micros}: {found}");
        }
    }

    #[test]
    fn percentiles_span_threads_and_leave_out_what_came_before() {
        let threads = [Latencies::default(), Latencies::default()];
        threads[0].record(1_000_000);
        let before = Histogram::read(&threads);
        assert_eq!(before.since(&before).percentile(50), None);
        (0..98).for_each(|_| threads[0].record(3));
        (0..2).for_each(|_| threads[1].record(12));
        let second = Histogram::read(&threads).since(&before);
        assert_eq!((second.percentile(50), second.percentile(99)), (Some(3), Some(12)));
    }
}
