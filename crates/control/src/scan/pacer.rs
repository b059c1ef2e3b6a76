//! Holds work to a number of keys a second, which can change at any time.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

const MAX_BATCH: usize = 512;
/// Under a throttle, batches are small enough for this many a second.
const BATCHES_A_SECOND: u32 = 20;
/// A wait notices a new limit within this time.
const RECHECK: Duration = Duration::from_millis(100);

pub(crate) struct Pacer {
    /// Zero is none.
    limit: AtomicU32,
    /// Up to when the allowance is spent. Batches queue for it.
    spent_until: Mutex<Instant>,
}

impl Pacer {
    pub fn new(limit: Option<i32>) -> Self {
        let pacer = Self { limit: AtomicU32::new(0), spent_until: Mutex::new(Instant::now()) };
        pacer.limit_to(limit);
        pacer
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
    pub async fn pace(&self, keys: usize) {
        let mut spent_until = self.spent_until.lock().await;
        let now = Instant::now();
        let start = now.checked_sub(RECHECK).unwrap_or(now).max(*spent_until);
        *spent_until = loop {
            let due = match self.limit.load(Relaxed) {
                0 => start,
                limit => start + Duration::from_secs_f64(keys as f64 / f64::from(limit)),
            };
            if Instant::now() >= due {
                break due;
            }
            sleep_until(due.min(Instant::now() + RECHECK)).await;
        };
    }
}
