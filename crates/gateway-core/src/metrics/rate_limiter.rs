//! A bucket's ops a second, as a token bucket that holds one second's worth. All threads share it.
//!
//! Asking is apart from spending, which `governor` cannot do: a request that is held is asked about
//! again and again, and a line of keys is served whole even if that runs up a debt.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

const SECOND: u64 = 1_000_000_000;

/// The time, in nanoseconds of the gateway's uptime, by which the ops so far are paid for.
#[derive(Default)]
pub struct BucketRateLimiter(AtomicU64);

fn cost(rate: u32) -> u64 {
    SECOND / u64::from(rate.max(1))
}

impl BucketRateLimiter {
    pub fn allows(&self, rate: u32, uptime: Duration) -> bool {
        self.0.load(Relaxed) <= uptime.as_nanos() as u64 + SECOND - cost(rate)
    }

    /// Counts one op, whether or not it was allowed. Later ones then wait longer.
    pub fn spend(&self, rate: u32, uptime: Duration) {
        self.0.fetch_max(uptime.as_nanos() as u64, Relaxed);
        self.0.fetch_add(cost(rate), Relaxed);
    }

    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_one_seconds_worth_and_then_the_rate_holds() {
        let rate_limiter = BucketRateLimiter::default();
        let served_at = |millis: u64| {
            let now = Duration::from_millis(millis);
            let allowed = (0..999).take_while(|_| rate_limiter.allows(100, now));
            allowed.map(|_| rate_limiter.spend(100, now)).count()
        };
        assert_eq!([0, 5, 250, 60_000].map(served_at), [100, 0, 25, 100]);
    }
}
