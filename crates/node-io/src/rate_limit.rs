//! Holds work to a number of keys a second, which can change at any time.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};
use tokio::{sync::Mutex, time::sleep};

const MAX_BATCH: usize = 512;
/// Under a limit, batches are small enough for this many a second.
const BATCHES_A_SECOND: u32 = 20;
/// A wait notices a new limit within this time.
const RECHECK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct KeyRateLimiter {
    /// Zero is none.
    limit: AtomicU32,
    /// A limiter's quota is fixed, so each limit gets its own. Batches queue for it.
    limiter: Mutex<Option<(Quota, DefaultDirectRateLimiter)>>,
}

impl KeyRateLimiter {
    pub fn new(limit: Option<i32>) -> Self {
        let limiter = Self::default();
        limiter.limit_to(limit);
        limiter
    }

    pub fn limit_to(&self, limit: Option<i32>) {
        self.limit.store(limit.map_or(0, i32::unsigned_abs), Relaxed);
    }

    pub fn batch_size(&self) -> usize {
        match self.limit.load(Relaxed) {
            0 => MAX_BATCH,
            limit => ((limit / BATCHES_A_SECOND) as usize).clamp(1, MAX_BATCH),
        }
    }

    /// Waits until `keys` more are allowed.
    pub async fn pace(&self, mut keys: usize) {
        let mut current = self.limiter.lock().await;
        while let Some(limit) = NonZeroU32::new(self.limit.load(Relaxed)) {
            // Twice what is taken at once, so that a late wake-up loses no allowance.
            let at_once: u32 = (limit.get() / BATCHES_A_SECOND).max(1);
            let burst =
                NonZeroU32::new(limit.get() / BATCHES_A_SECOND * 2).unwrap_or(NonZeroU32::MIN);
            let quota = Quota::per_second(limit).allow_burst(burst);
            current.take_if(|(known, _)| *known != quota);
            let (_, limiter) = current.get_or_insert_with(|| (quota, RateLimiter::direct(quota)));
            let Some(part) = NonZeroU32::new(keys.min(at_once as usize) as u32) else { return };
            match limiter.check_n(part) {
                Ok(Err(due)) => sleep(due.wait_time_from(limiter.clock().now()).min(RECHECK)).await,
                _ => keys -= part.get() as usize,
            }
        }
    }
}
