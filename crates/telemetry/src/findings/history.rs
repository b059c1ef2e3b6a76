//! Stores the findings whenever one begins or ends, and else once a minute.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{findings::Finding, names::ClusterId};
use memdeck_store::{Result, Store, disk, findings};

const WRITE_EVERY: TimeDelta = TimeDelta::minutes(1);

/// The last look that is stored, and what has been seen since.
struct RecordedFindings {
    period: i64,
    at: DateTime<Utc>,
    /// The last look that found just the same.
    confirmed_at: DateTime<Utc>,
    /// Each finding's cluster and `since`, in order. With none new and as many, none has ended.
    found: Vec<(ClusterId, DateTime<Utc>)>,
}

#[derive(Default)]
pub(crate) struct FindingRecorder {
    last: Option<RecordedFindings>,
    trimmed_at: DateTime<Utc>,
}

impl FindingRecorder {
    pub(super) async fn record(
        &mut self,
        store: &Store,
        at: DateTime<Utc>,
        findings: &[(ClusterId, Finding)],
        kept: Duration,
    ) -> Result<()> {
        let mut found: Vec<(ClusterId, DateTime<Utc>)> =
            findings.iter().map(|(cluster, it)| (*cluster, it.since)).collect();
        found.sort_unstable();
        // After a gap, or a clock that was set back, nothing is known of the time between.
        self.last.take_if(|last| at < last.confirmed_at || at > last.at + findings::MAX_GAP);
        let is_same =
            |last: &&mut RecordedFindings| last.found == found && at < last.at + WRITE_EVERY;
        if let Some(last) = self.last.as_mut().filter(is_same) {
            last.confirmed_at = at;
            return Ok(());
        }
        // What is left of the disk is for failover and alerts.
        if disk::postgres_disk_is_full() {
            return Ok(());
        }
        let earlier = self.last.as_ref().map(|last| (last.period, last.confirmed_at));
        let mut db = store.begin().await?;
        let period: i64 = findings::record(&mut db, at, findings, earlier).await?;
        db.commit().await?;
        self.last = Some(RecordedFindings { period, at, confirmed_at: at, found });
        if (at - self.trimmed_at).abs() >= WRITE_EVERY {
            findings::forget_old(&mut *store.connect().await?, at - kept).await?;
            self.trimmed_at = at;
        }
        Ok(())
    }
}
