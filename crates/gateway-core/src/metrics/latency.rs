//! Latency histograms that each thread adds to without a lock.

use std::{
    array,
    sync::{Mutex, OnceLock},
};

use memdeck_model::latency::{BINS, Histogram, bin_of};

use super::counters::Counter;
use crate::lock;

/// One thread's requests, by how long they took.
#[repr(align(64))]
struct LatencyBins([Counter; BINS]);

/// A thread's bins are made at its first request, so an idle bucket takes no room.
#[derive(Default)]
pub struct LatencyRecorder {
    threads: Box<[OnceLock<Box<LatencyBins>>]>,
    /// The sums at the last [`Self::take`]. They wrap, as only differences matter.
    taken: Mutex<Vec<u32>>,
}

impl LatencyRecorder {
    pub fn new(threads: usize) -> Self {
        Self { threads: (0..threads).map(|_| OnceLock::new()).collect(), ..Self::default() }
    }

    /// Only `thread` may call this.
    #[inline]
    pub fn record(&self, thread: usize, micros: u32) {
        let empty = || Box::new(LatencyBins(array::from_fn(|_| Counter::default())));
        self.threads[thread].get_or_init(empty).0[usize::from(bin_of(micros))].add(1);
    }

    /// What all threads have recorded since the last call.
    pub fn take(&self) -> Histogram {
        let threads: Vec<&LatencyBins> =
            self.threads.iter().filter_map(|b| Some(&**b.get()?)).collect();
        if threads.is_empty() {
            return Histogram::default();
        }
        let mut taken = lock(&self.taken);
        taken.resize(BINS, 0);
        let new = taken.iter_mut().enumerate().map(|(bin, before)| {
            let sum = threads.iter().map(|bins| bins.0[bin].get()).sum::<u64>() as u32;
            (bin as u8, u64::from(sum.wrapping_sub(std::mem::replace(before, sum))))
        });
        new.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_spans_threads_and_leaves_out_what_came_before() {
        let latency = LatencyRecorder::new(3);
        latency.record(0, 1_000_000);
        assert_eq!((latency.take().count(), latency.take().count()), (1, 0));
        (0..98).for_each(|_| latency.record(0, 3));
        (0..2).for_each(|_| latency.record(1, 12));
        assert_eq!(latency.take().bins(), [(3, 98), (12, 2)]);
    }
}
