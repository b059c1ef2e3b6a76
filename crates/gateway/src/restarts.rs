//! Restarts a gateway's threads and loops after a panic, and keeps count for the operator.

use std::{
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    sync::Mutex,
    time::{Duration, Instant},
};

use futures::FutureExt;
use memdeck_gateway_core::lock;
use memdeck_model::gateways::TaskFailures;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// The pause before a restart doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// For this long a failure is listed as a problem, and lengthens the pause after the next.
const REMEMBERED: Duration = Duration::from_secs(300);

struct RestartRecord {
    failed_at: Instant,
    count: u64,
    pause: Duration,
    is_down: bool,
}

/// The threads and loops that have failed, by name.
#[derive(Default)]
pub struct RestartLog(Mutex<BTreeMap<String, RestartRecord>>);

impl RestartLog {
    /// Notes that `name` has panicked, and gives the pause before its restart.
    pub fn fail(&self, name: &str, now: Instant) -> Duration {
        let mut records = lock(&self.0);
        let before: Option<&RestartRecord> = records.get(name);
        let recent: Option<&RestartRecord> =
            before.filter(|record| now < record.failed_at + REMEMBERED);
        let pause = recent.map_or(FIRST_PAUSE, |record| LONGEST_PAUSE.min(2 * record.pause));
        let count: u64 = before.map_or(0, |record| record.count) + 1;
        records
            .insert(name.to_owned(), RestartRecord { failed_at: now, count, pause, is_down: true });
        tracing::error!(task = name, ?pause, "A part of the gateway has failed, and will restart");
        pause
    }

    pub fn resume(&self, name: &str) {
        if let Some(record) = lock(&self.0).get_mut(name) {
            record.is_down = false;
        }
    }

    /// Runs `work`. If that panics, it pauses and says true: the caller is to run it again.
    pub async fn panicked(&self, name: &str, work: impl Future<Output = ()>) -> bool {
        if AssertUnwindSafe(work).catch_unwind().await.is_ok() {
            return false;
        }
        sleep(self.fail(name, Instant::now())).await;
        self.resume(name);
        true
    }

    /// Runs `work` again after each panic, unless `served` is cancelled.
    pub async fn supervise<F: Future<Output = ()>>(
        &self,
        name: &str,
        served: &CancellationToken,
        work: impl Fn() -> F,
    ) {
        while self.panicked(name, work()).await && !served.is_cancelled() {}
    }

    pub fn figures(&self) -> TaskFailures {
        let records = lock(&self.0);
        TaskFailures {
            total: records.values().map(|record| record.count).sum(),
            down: records.values().filter(|record| record.is_down).count() as u64,
        }
    }

    /// It leaves out what the panic said, which could quote a client's data.
    pub fn problem(&self, now: Instant) -> Option<String> {
        let records = lock(&self.0);
        let recent = records.iter().filter(|(_, record)| now < record.failed_at + REMEMBERED);
        let (name, record) = recent.max_by_key(|(_, record)| (record.is_down, record.failed_at))?;
        let state: &str = if record.is_down { "is waiting to restart" } else { "was restarted" };
        Some(format!("Its {name} failed, and {state}. The gateway's log has the cause."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_to_its_longest_and_starts_afresh_after_a_good_run() {
        let (restarts, now) = (RestartLog::default(), Instant::now());
        let pauses: Vec<u128> = (0..11).map(|_| restarts.fail("loop", now).as_millis()).collect();
        assert_eq!((&pauses[..3], pauses[10]), (&[100, 200, 400][..], 30_000));
        assert!(restarts.problem(now).unwrap().contains("waiting to restart"));
        restarts.resume("loop");
        assert_eq!(restarts.figures(), TaskFailures { total: 11, down: 0 });
        assert_eq!(restarts.problem(now + REMEMBERED), None);
        assert_eq!(restarts.fail("loop", now + REMEMBERED), FIRST_PAUSE);
    }
}
