//! How much of each bucket's traffic is looked at. The budgets are for the whole gateway.

use std::sync::{
    Mutex,
    atomic::{AtomicU8, AtomicU32, Ordering::Relaxed},
};

use memdeck_model::{link::BucketCounters, names::BucketId, trace::MAX_SHIFT};
use memdeck_protocol::limits::item_size;

use super::samples::SampledRequest;
use crate::lock;

const PICKS_PER_SECOND: f64 = 8192.0;
const ACCESSES_PER_SECOND: f64 = 32_768.0;
const LOGGED_PER_SECOND: f64 = 16_384.0;
/// The weight of the last second in a bucket's rate of changes and misses. A short burst does not
/// shrink its sample, which takes a quarter of an hour to grow again.
const NEWEST_WEIGHT: f32 = 0.125;
/// A trace needs no more keys than make a full quota hold from this many items to twice as many.
const ITEMS_IN_A_QUOTA: f64 = 2048.0;
/// What is left of the sizes seen so far after each second with traffic.
const SIZE_MEMORY: f64 = 0.99;

/// Each 4 KB of value gives a request one more draw, so that a rare large item is seen.
#[inline]
pub fn draws(requests: f32, bytes: f32) -> f32 {
    requests + bytes / 4096.0
}

/// A bucket's rates, which the reporter sets and the engines read.
pub struct SamplingRates {
    /// The bits of an `f32`.
    chance: AtomicU32,
    shift: AtomicU8,
    log_shift: AtomicU8,
    /// Its changes and misses a second, as the bits of an `f32`.
    log_demand: AtomicU32,
    /// The sum of its items' sizes, and that of their squares.
    sizes: Mutex<(f64, f64)>,
}

impl Default for SamplingRates {
    fn default() -> Self {
        let (shift, log_shift, log_demand, sizes) = Default::default();
        Self { chance: 1f32.to_bits().into(), shift, log_shift, log_demand, sizes }
    }
}

impl SamplingRates {
    /// That of one draw to be picked for the top keys.
    #[inline]
    pub fn chance(&self) -> f32 {
        f32::from_bits(self.chance.load(Relaxed))
    }

    /// One key in 2 to this power is traced.
    #[inline]
    pub fn shift(&self) -> u8 {
        self.shift.load(Relaxed)
    }

    /// One key in 2 to this power has its changes and misses logged.
    #[inline]
    pub fn log_shift(&self) -> u8 {
        self.log_shift.load(Relaxed)
    }

    /// Halves that sample until the second ends.
    pub fn log_fewer_keys(&self) {
        self.log_shift.fetch_max((self.log_shift() + 1).min(MAX_SHIFT), Relaxed);
    }

    fn note_log_demand(&self, row: &BucketCounters) -> f64 {
        let last = f32::from_bits(self.log_demand.load(Relaxed));
        let demand: f32 =
            last + NEWEST_WEIGHT * ((row.ops() - row.hits + row.errors) as f32 - last);
        self.log_demand.store(demand.to_bits(), Relaxed);
        demand.max(1.0).into()
    }

    pub fn note_size(&self, key: &[u8], pick: &SampledRequest) {
        let size = item_size(key, pick.bytes as usize) as f64;
        let (sum, squares) = &mut *lock(&self.sizes);
        *sum += f64::from(pick.weight) * size;
        *squares += f64::from(pick.weight) * size * size;
    }

    /// The shift that leaves enough items in `quota` bytes. Sizes are weighted by size, as a few
    /// large items make a sample as uneven as if all were large.
    fn shift_for_size(&self, quota: f64) -> f64 {
        let (sum, squares) = &mut *lock(&self.sizes);
        (*sum, *squares) = (*sum * SIZE_MEMORY, *squares * SIZE_MEMORY);
        if *sum < 1.0 { 0.0 } else { (quota / (*squares / *sum) / ITEMS_IN_A_QUOTA).log2().floor() }
    }
}

/// Sets the rates for the next second from the traffic in the last. `find` gives a bucket's rates,
/// and the bytes that its quota leaves for each copy.
pub fn adjust_sampling<'a>(
    rows: &[BucketCounters],
    find: impl Fn(BucketId) -> Option<(&'a SamplingRates, f64)>,
) {
    let busy = || rows.iter().filter(|row| row.ops() > 0);
    let ops = |row: &BucketCounters| row.ops() as f64;
    let drawn = |row: &BucketCounters| {
        f64::from(draws(row.ops() as f32, (row.bytes_in + row.bytes_out) as f32))
    };
    let picks = SamplingShares::new(busy().map(drawn).collect(), PICKS_PER_SECOND);
    let accesses = SamplingShares::new(busy().map(ops).collect(), ACCESSES_PER_SECOND);
    let found = busy().filter_map(|row| Some((row, find(row.bucket)?)));
    let found: Vec<_> = found.map(|(row, it)| (row, it, it.0.note_log_demand(row))).collect();
    let logged = SamplingShares::new(found.iter().map(|it| it.2).collect(), LOGGED_PER_SECOND);
    for (row, (sampling, quota), demand) in found {
        let log_shift = (-logged.of(demand).log2()).ceil() as u8;
        sampling.log_shift.store(log_shift.min(MAX_SHIFT), Relaxed);
        let shift = (-accesses.of(ops(row)).log2()).ceil().max(sampling.shift_for_size(quota));
        sampling.shift.store((shift as u8).min(MAX_SHIFT), Relaxed);
        sampling.chance.store((picks.of(drawn(row)) as f32).to_bits(), Relaxed);
    }
}

/// Half of a budget goes in equal shares, so that a quiet bucket is seen beside a busy one, and
/// half by demand, so that a busy one is seen among thousands.
struct SamplingShares {
    equal: f64,
    by_demand: f64,
}

impl SamplingShares {
    fn new(mut demands: Vec<f64>, budget: f64) -> Self {
        demands.sort_unstable_by(f64::total_cmp);
        let mut left = budget / 2.0;
        // What a bucket does not need of its share goes to the others.
        let equal = demands.iter().enumerate().find_map(|(served, demand)| {
            let share = left / (demands.len() - served) as f64;
            left -= demand;
            (*demand > share).then_some(share)
        });
        let by_demand = budget / 2.0 / demands.iter().sum::<f64>();
        Self { equal: equal.unwrap_or(f64::INFINITY), by_demand }
    }

    /// The part of `demand` that is met.
    fn of(&self, demand: f64) -> f64 {
        (self.equal / demand + self.by_demand).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_holds_and_neither_a_quiet_nor_a_busy_bucket_is_crowded_out() {
        for (quiet, quiet_share) in [(1, 1.0), (10_000, 0.04)] {
            let demands: Vec<f64> = std::iter::repeat_n(10.0, quiet).chain([1e6]).collect();
            let shares = SamplingShares::new(demands.clone(), 8192.0);
            let spent: f64 = demands.iter().map(|demand| demand * shares.of(*demand)).sum();
            assert!((8100.0..8193.0).contains(&spent), "{spent}");
            assert!(shares.of(10.0) >= quiet_share && shares.of(1e6) * 1e6 > 3700.0);
        }
    }
}
