//! The seconds that the control server has yet to take.

use std::collections::VecDeque;

use memdeck_model::link::{MAX_REPORT_SECONDS, ReportedSecond};

/// Past either bound the oldest seconds are dropped, and show as a gap.
const MAX_BACKLOG_SECONDS: usize = 3600;
const MAX_BACKLOG_ROWS: usize = 250_000;
/// A report ends with the second that takes it past this many rows, for buckets and nodes.
const REPORT_ROWS: usize = 2000;
/// With so many seconds waiting, later ones go without samples and top keys, to leave room for
/// counts.
const MAX_DETAILED_SECONDS: usize = 10;
/// So many bins of a histogram, or samples, take the room of one row.
const DETAILS_IN_A_ROW: usize = 8;

#[derive(Default)]
pub struct ReportBacklog {
    seconds: VecDeque<ReportedSecond>,
    rows: usize,
}

impl ReportBacklog {
    pub fn add(&mut self, mut second: ReportedSecond) {
        if self.seconds.len() >= MAX_DETAILED_SECONDS {
            (second.top_keys, second.key_samples) = (None, None);
            second.buckets.iter_mut().for_each(|row| row.trace = None);
        }
        self.rows += rows(&second);
        self.seconds.push_back(second);
        while self.seconds.len() > MAX_BACKLOG_SECONDS || self.rows > MAX_BACKLOG_ROWS {
            self.rows -= self.seconds.pop_front().map_or(0, |oldest| rows(&oldest));
        }
    }

    pub fn seconds_waiting(&self) -> usize {
        self.seconds.len()
    }

    /// Those for the next report. They stay, with the same numbers, until it has been taken.
    pub fn oldest(&self) -> Vec<ReportedSecond> {
        let mut taken: usize = 0;
        let fits = |second: &&ReportedSecond| {
            let before = taken;
            taken += rows(second);
            before < REPORT_ROWS
        };
        self.seconds.iter().take(MAX_REPORT_SECONDS).take_while(fits).cloned().collect()
    }

    pub fn forget_up_to(&mut self, sequence: u64) {
        while let Some(taken) = self.seconds.pop_front_if(|second| second.sequence <= sequence) {
            self.rows -= rows(&taken);
        }
    }
}

fn rows(second: &ReportedSecond) -> usize {
    let accesses = second.buckets.iter().flat_map(|row| &row.trace).map(|t| t.accesses.len());
    let histograms = (second.buckets.iter().map(|row| &row.latency))
        .chain(second.nodes.iter().map(|row| &row.latency));
    let samples = second.key_samples.iter().flatten();
    let samples = samples.map(|it| it.changes.len() + it.misses.len() + it.requests.len());
    let details: usize =
        histograms.map(|latency| latency.bins().len()).chain(accesses).chain(samples).sum();
    let keys = second.top_keys.as_ref().map_or(0, Vec::len);
    let ReportedSecond { buckets, copying, nodes, cached, .. } = second;
    buckets.len() + copying.len() + nodes.len() + cached.len() + keys + details / DETAILS_IN_A_ROW
}

#[cfg(test)]
mod tests {
    use memdeck_model::link::BucketCounters;

    use super::*;

    #[test]
    fn a_long_outage_drops_the_oldest_seconds_and_reports_stay_small() {
        for (seconds, buckets, first, count) in [(4000, 1, 401, 60), (30, 10_000, 6, 1)] {
            let mut backlog = ReportBacklog::default();
            for sequence in 1..=seconds {
                let buckets = vec![BucketCounters::default(); buckets];
                backlog.add(ReportedSecond { sequence, buckets, ..ReportedSecond::default() });
            }
            let report = backlog.oldest();
            assert_eq!((report[0].sequence, report.len()), (first, count));
        }
    }
}
