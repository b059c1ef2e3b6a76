//! Logs failed logins to buckets, at most once a minute for each.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use memdeck_distribution::Hub;
use memdeck_model::{events::Severity, format::plural, link::ReportedSecond, names::BucketId};
use memdeck_store::{Author, NewEvent, Result, Store, buckets, events};
use memdeck_supervisor::lock;

const KIND: &str = "bucket.logins_failed";
const QUIET: Duration = Duration::from_secs(60);
const MAX_SUBJECTS: usize = 100_000;
const EVENTS_IN_A_STEP: usize = 50;

/// By bucket. None stands for all names that are no bucket's.
#[derive(Default)]
pub struct FailedLogins(Mutex<HashMap<Option<BucketId>, LoginCount>>);

#[derive(Default)]
struct LoginCount {
    unlogged: u64,
    logged_at: Option<Instant>,
}

impl FailedLogins {
    pub fn count(&self, second: &ReportedSecond) {
        let known = second.buckets.iter().map(|row| (Some(row.bucket), row.failed_logins));
        let mut counts = lock(&self.0);
        for (subject, failed) in known.chain([(None, second.unknown_logins)]) {
            if failed > 0 && counts.len() < MAX_SUBJECTS {
                let count = counts.entry(subject).or_default();
                count.unlogged = count.unlogged.saturating_add(failed);
            }
        }
    }

    fn due(&self, now: Instant) -> Vec<(Option<BucketId>, u64)> {
        let is_quiet = |count: &LoginCount| count.logged_at.is_some_and(|at| now - at < QUIET);
        let mut counts = lock(&self.0);
        counts.retain(|_, count| count.unlogged > 0 || is_quiet(count));
        let due = counts.iter().filter(|(_, count)| !is_quiet(count)).take(EVENTS_IN_A_STEP);
        due.map(|(subject, count)| (*subject, count.unlogged)).collect()
    }

    fn note_logged(&self, subject: Option<BucketId>, failed: u64) {
        if let Some(count) = lock(&self.0).get_mut(&subject) {
            *count =
                LoginCount { unlogged: count.unlogged - failed, logged_at: Some(Instant::now()) };
        }
    }

    /// A worker's step.
    pub async fn log(&self, store: &Store, hub: &Hub) -> Result<()> {
        for (subject, failed) in self.due(Instant::now()) {
            let mut db = store.connect().await?;
            let logins = plural(failed as usize, "login");
            let snapshot = hub.snapshot();
            let route = subject.and_then(|id| snapshot.bucket(id));
            let entry = match (subject, route) {
                (None, _) => {
                    let message = format!("Refused {logins} under names that are no bucket's.");
                    Some(NewEvent::new(KIND, "unknown", message))
                }
                (_, Some(route)) => {
                    let bucket = buckets::find(&mut db, None, &route.name).await?;
                    let name: &str = &bucket.name;
                    let message = format!(
                        "Refused {logins} to the bucket {name}, for a wrong secret or port."
                    );
                    Some(buckets::event(KIND, &bucket, message))
                }
                // It has been deleted since.
                (_, None) => None,
            };
            if let Some(entry) = entry {
                events::record(&mut db, &Author::MEMDECK, entry.severity(Severity::Warning))
                    .await?;
            }
            self.note_logged(subject, failed);
        }
        Ok(())
    }
}
