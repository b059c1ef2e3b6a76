//! Decides whose snapshot is due, and for how long it is kept. No I/O, and no clock.
//!
//! A subject's first snapshot in an hour is kept longest, so thinning takes no more than expiry.

use std::collections::HashSet;

use memdeck_store::insight_snapshots::SnapshotSubject;

/// How long the oldest snapshots and findings are kept, in seconds.
pub(super) const LONGEST_KEPT: i64 = 14 * 86_400;
/// One snapshot in so many seconds is kept for so many.
const SPACINGS: [(i64, i64); 3] = [(60, 3 * 3600), (600, 2 * 86_400), (3600, LONGEST_KEPT)];
/// The most subjects that have a snapshot in any one of those periods.
pub(super) const MAX_SUBJECTS: usize = 1000;
/// For a worker that is late, and for the ends of what is kept.
const SLACK_SECONDS: i64 = 60;

/// For each spacing, the present period and the subjects that have their snapshot of it.
#[derive(Clone, Default)]
pub(super) struct SnapshotSchedule([(i64, HashSet<SnapshotSubject>); 3]);

impl SnapshotSchedule {
    pub fn advance(&mut self, now: i64) {
        for ((period, served), (spacing, _)) in self.0.iter_mut().zip(SPACINGS) {
            if std::mem::replace(period, now / spacing) != now / spacing {
                served.clear();
            }
        }
    }

    pub fn is_due(&self, subject: SnapshotSubject) -> bool {
        let (_, served) = &self.0[0];
        served.len() < MAX_SUBJECTS && !served.contains(&subject)
    }

    /// Notes a snapshot of `subject` if one is due, and gives the seconds for which it is kept.
    pub fn take(&mut self, subject: SnapshotSubject) -> Option<i64> {
        if !self.is_due(subject) {
            return None;
        }
        let mut longest: Option<i64> = None;
        for ((_, served), (_, kept)) in self.0.iter_mut().zip(SPACINGS) {
            if served.len() < MAX_SUBJECTS && served.insert(subject) {
                longest = Some(kept);
            }
        }
        longest
    }
}

/// By how many seconds a snapshot may be older than a time of that `age`, and still stand for it.
pub(super) fn reach(age: i64) -> i64 {
    let reaches = SPACINGS.map(|(spacing, kept)| (spacing + SLACK_SECONDS, kept));
    let finest = reaches.into_iter().find(|(reach, kept)| age + reach < *kept);
    finest.unwrap_or(reaches[SPACINGS.len() - 1]).0
}

#[cfg(test)]
mod tests {
    use memdeck_model::names::BucketId;

    use super::*;

    fn bucket(id: i64) -> SnapshotSubject {
        SnapshotSubject::BucketKeys(BucketId(id))
    }

    #[test]
    fn snapshots_thin_with_age_and_every_time_has_one_within_reach() {
        let (start, end) = (1234, 1234 + 15 * 86_400);
        let (mut schedule, mut kept) = (SnapshotSchedule::default(), Vec::new());
        for now in (start..end).step_by(29) {
            schedule.advance(now);
            let seconds = schedule.take(bucket(1));
            assert!(now > start || seconds == Some(LONGEST_KEPT), "the first is stored at once");
            kept.extend(seconds.filter(|seconds| now + seconds > end).map(|_| now));
        }
        assert!((730..745).contains(&kept.len()), "{}", kept.len());
        for at in (end - LONGEST_KEPT + 3700..end).step_by(53) {
            let last = kept[kept.partition_point(|kept| *kept <= at) - 1];
            assert!(at - last <= reach(end - at), "{at}");
        }
    }

    #[test]
    fn subjects_that_come_and_go_are_bounded_in_each_period() {
        let (mut schedule, mut kept) = (SnapshotSchedule::default(), Vec::new());
        for minute in 0..60 {
            schedule.advance(minute * 60);
            kept.extend((0..10_000).filter_map(|id| schedule.take(bucket(minute * 10_000 + id))));
        }
        let at_least = |(_, seconds)| kept.iter().filter(|kept| **kept >= seconds).count();
        assert_eq!(SPACINGS.map(at_least), [60, 6, 1].map(|periods| periods * MAX_SUBJECTS));
    }
}
