//! Holds gateways' seconds until every gateway has reported them. Times are microseconds of Unix time.

use std::collections::HashMap;

use memdeck_insight::key_history::SECOND;
use memdeck_model::{key_samples::KeySamples, link::ReportedSecond, names::BucketId};

/// Samples and rows that wait. A second that does not fit is a gap.
const MAX_WAITING: usize = 400_000;
/// How long a gateway that is late is waited for.
const LATE: i64 = 5 * SECOND;
/// A second's last samples come with the next, and the nodes' counters and a failover a moment later.
const SETTLING: i64 = SECOND / 2;

/// One second at one gateway.
pub(super) struct SampledSecond {
    pub start: i64,
    /// Each bucket's counted hits and misses.
    pub counts: Vec<(BucketId, u64, u64)>,
    pub samples: Vec<KeySamples>,
    /// The buckets that may have had changes which are not among the samples.
    pub gaps: Vec<BucketId>,
}

impl SampledSecond {
    fn size(&self) -> usize {
        let of = |it: &KeySamples| it.changes.len() + it.misses.len() + it.requests.len();
        self.counts.len() + self.samples.iter().map(of).sum::<usize>()
    }
}

/// The seconds that have come, and the time up to which no more are expected.
pub(super) struct DueSeconds {
    pub seconds: Vec<SampledSecond>,
    pub complete_until: i64,
}

#[derive(Default)]
pub(super) struct SampleInbox {
    seconds: Vec<SampledSecond>,
    size: usize,
    /// The end of each gateway's last second.
    reported_until: HashMap<String, i64>,
}

impl SampleInbox {
    pub fn add(&mut self, gateway: &str, second: &ReportedSecond, start: i64, now: i64) {
        self.reported_until.insert(gateway.to_owned(), (start + SECOND).min(now));
        let counts = second.buckets.iter().filter(|row| row.hits > 0 || row.misses > 0);
        let counts: Vec<(BucketId, u64, u64)> =
            counts.map(|row| (row.bucket, row.hits, row.misses)).collect();
        let samples: Vec<KeySamples> = second.key_samples.clone().unwrap_or_default();
        let mut new = SampledSecond { start, counts, samples, gaps: Vec::new() };
        if second.key_samples.is_none() || self.size + new.size() > MAX_WAITING {
            let changed =
                second.buckets.iter().filter(|row| row.ops() > row.hits.saturating_add(row.misses));
            (new.samples, new.gaps) = (Vec::new(), changed.map(|row| row.bucket).collect());
        }
        if self.size < 2 * MAX_WAITING {
            self.size += new.size() + new.gaps.len() + 1;
            self.seconds.push(new);
        }
    }

    pub fn take_due(&mut self, now: i64) -> DueSeconds {
        self.reported_until.retain(|_, until| *until > now - LATE);
        let reported: i64 = self.reported_until.values().copied().min().unwrap_or(now - LATE);
        self.size = 0;
        let seconds: Vec<SampledSecond> = std::mem::take(&mut self.seconds);
        DueSeconds { seconds, complete_until: reported - SETTLING }
    }
}
