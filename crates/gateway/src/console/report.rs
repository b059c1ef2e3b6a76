//! Reads the meters each second, and sends the readings until the console has them.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use memdeck_model::{
    gateways::GatewayLoad,
    limits::Refusals,
    link::{
        BucketCounters, CopyCounters, MAX_REPORT_SECONDS, NodeCounters, Report, ReportedSecond,
    },
};
use memdeck_protocol::sync;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::Console;
use crate::{
    crew::Crew,
    meters::{Tally, Totals},
    observe::Digest,
    routes::{Bucket, Node, Routes},
};

/// Past either bound the oldest seconds are dropped, and show as a gap.
const MAX_BACKLOG_SECONDS: usize = 3600;
const MAX_BACKLOG_ROWS: usize = 250_000;
/// A report ends with the second that takes it past this many rows, for buckets and nodes.
const REPORT_ROWS: usize = 2000;
/// With so many seconds waiting, later ones go without traces and top keys, to leave room for counts.
const MAX_DETAILED_SECONDS: usize = 10;
/// So many bins of a histogram, or accesses of a trace, take the room of one row.
const DETAILS_IN_A_ROW: usize = 8;
const CALL_LIMIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);
/// How long the last reports may delay a stop.
const FAREWELL: Duration = Duration::from_secs(3);

/// Reports until `served` is cancelled, and then what is left.
pub async fn run(
    console: &impl Console,
    gateway: String,
    crew: &Crew,
    routes: &watch::Receiver<Arc<Routes>>,
    served: &CancellationToken,
) {
    let outbox = Outbox {
        heading: Report { gateway, run: rand::random(), ..Report::default() },
        backlog: watch::Sender::default(),
    };
    let mut reader = Reader {
        crew,
        sequence: 0,
        second: Utc::now().trunc_subsecs(0),
        digest: Digest::new(Instant::now()),
    };
    let read = async {
        loop {
            let left = reader.second + TimeDelta::seconds(1) - Utc::now();
            let pause = left.to_std().unwrap_or_default().min(Duration::from_secs(2));
            let last = served.run_until_cancelled(sleep(pause)).await.is_none();
            let routes = Arc::clone(&routes.borrow());
            outbox.add(reader.close_second(&routes));
            if last {
                break;
            }
        }
    };
    let send = async {
        let mut backlog = outbox.backlog.subscribe();
        while backlog.wait_for(|backlog| !backlog.seconds.is_empty()).await.is_ok() {
            if !outbox.send_all(console).await {
                sleep(RETRY).await;
            }
        }
    };
    tokio::select! {
        () = read => {}
        () = send => {}
    }
    if timeout(FAREWELL, outbox.send_all(console)).await != Ok(true) {
        let seconds = outbox.backlog.borrow().seconds.len();
        tracing::warn!(seconds, "The gateway stops with counters that the console has not taken");
    }
}

struct Reader<'a> {
    crew: &'a Crew,
    sequence: u64,
    /// The start of the second that is being counted.
    second: DateTime<Utc>,
    digest: Digest,
}

impl Reader<'_> {
    fn close_second(&mut self, routes: &Routes) -> ReportedSecond {
        let shared = &self.crew.shared;
        let mut buckets: Vec<BucketCounters> =
            routes.buckets.values().filter_map(|bucket| counters(bucket)).collect();
        let latency = shared.timings.take();
        let load = GatewayLoad {
            connections: self.crew.connections() as u64,
            ops: buckets.iter().map(BucketCounters::ops).sum(),
            latency_p50_us: latency.per_mille(500),
            latency_p99_us: latency.per_mille(990),
            memory: Some(shared.budget.figures(shared.limits.memory_bytes)),
            idle_closed: shared.limits.idle_timeout.map(|_| shared.idle_closed.load(Relaxed)),
            failures: Some(shared.restarts.figures()),
        };
        let at = self.second;
        // The timer and the wall clock can disagree by a little.
        self.second = (Utc::now() + TimeDelta::milliseconds(50)).trunc_subsecs(0);
        self.sequence += 1;
        let copying = routes.nodes.iter().filter_map(|node| copying(node)).collect();
        let nodes = routes.nodes.iter().filter_map(|node| service(node)).collect();
        let top_keys =
            self.digest.close_second(&shared.notes, routes, &mut buckets, Instant::now());
        let unknown_logins = shared.unknown_logins.swap(0, Relaxed);
        let (sequence, cached) = (self.sequence, shared.names.take());
        ReportedSecond {
            sequence,
            at,
            load,
            buckets,
            copying,
            nodes,
            top_keys,
            unknown_logins,
            cached,
        }
    }
}

fn counters(bucket: &Bucket) -> Option<BucketCounters> {
    use Tally::*;
    let totals = bucket.meters.totals();
    let new = totals.since(bucket.meters.reported.get());
    bucket.meters.reported.set(totals);
    (new != Totals::default() || totals.connections() > 0).then(|| BucketCounters {
        bucket: bucket.id,
        hits: new[GetHits],
        misses: new[GetMisses],
        sets: new.sets(),
        updates: new.sum(&[TouchHits, TouchMisses])
            + new.sum(&[IncrementHits, IncrementMisses, DecrementHits, DecrementMisses]),
        deletes: new.sum(&[DeleteHits, DeleteMisses]),
        errors: new[Errors],
        refused: Refusals {
            rate: new[RefusedByRate],
            connections: new[RefusedConnections],
            size: new[RefusedBySize],
            mode: new[RefusedByMode],
            quota: new[RefusedByQuota],
        },
        bytes_in: new[BytesIn],
        bytes_out: new[BytesOut],
        connections: totals.connections(),
        latency: bucket.meters.timings.take(),
        timeouts: new[Timeouts],
        failed_logins: new[FailedLogins],
        trace: None,
    })
}

fn service(node: &Node) -> Option<NodeCounters> {
    let idle = NodeCounters { node: node.id, ..NodeCounters::default() };
    let counters = NodeCounters {
        node: node.id,
        latency: node.meters.timings.take(),
        errors: node.meters.errors.swap(0, Relaxed),
        timeouts: node.meters.timeouts.swap(0, Relaxed),
    };
    (counters != idle).then_some(counters)
}

fn copying(node: &Node) -> Option<CopyCounters> {
    let tally @ sync::SyncCommands { hits, misses, sets, deletes } = node.copying.take();
    (tally != sync::SyncCommands::default()).then_some(CopyCounters {
        node: node.id,
        hits,
        misses,
        sets,
        deletes,
    })
}

fn rows(second: &ReportedSecond) -> usize {
    let accesses = second.buckets.iter().flat_map(|row| &row.trace).map(|t| t.accesses.len());
    let histograms = (second.buckets.iter().map(|row| &row.latency))
        .chain(second.nodes.iter().map(|row| &row.latency));
    let details: usize = histograms.map(|latency| latency.bins().len()).chain(accesses).sum();
    let keys = second.top_keys.as_ref().map_or(0, Vec::len);
    second.buckets.len()
        + second.copying.len()
        + second.nodes.len()
        + second.cached.len()
        + keys
        + details / DETAILS_IN_A_ROW
}

struct Outbox {
    /// What every report of this run says.
    heading: Report,
    backlog: watch::Sender<Backlog>,
}

#[derive(Default)]
struct Backlog {
    seconds: VecDeque<ReportedSecond>,
    rows: usize,
}

impl Backlog {
    fn drop_oldest_while(&mut self, condition: impl Fn(&Self, &ReportedSecond) -> bool) {
        while self.seconds.front().is_some_and(|oldest| condition(self, oldest)) {
            self.rows -= self.seconds.pop_front().map_or(0, |oldest| rows(&oldest));
        }
    }

    fn oldest(&self) -> Vec<ReportedSecond> {
        let mut taken: usize = 0;
        let fits = |second: &&ReportedSecond| {
            let before = taken;
            taken += rows(second);
            before < REPORT_ROWS
        };
        self.seconds.iter().take(MAX_REPORT_SECONDS).take_while(fits).cloned().collect()
    }
}

impl Outbox {
    fn add(&self, mut second: ReportedSecond) {
        self.backlog.send_modify(|backlog| {
            if backlog.seconds.len() >= MAX_DETAILED_SECONDS {
                second.top_keys = None;
                second.buckets.iter_mut().for_each(|row| row.trace = None);
            }
            backlog.rows += rows(&second);
            backlog.seconds.push_back(second);
            backlog.drop_oldest_while(|backlog, _| {
                backlog.seconds.len() > MAX_BACKLOG_SECONDS || backlog.rows > MAX_BACKLOG_ROWS
            });
        });
    }

    /// False if a call fails. Its seconds stay, with the same numbers, for the next.
    async fn send_all(&self, console: &impl Console) -> bool {
        loop {
            let seconds = self.backlog.borrow().oldest();
            let Some(newest) = seconds.last().map(|second| second.sequence) else { return true };
            let report = Report { sent_at: Utc::now(), seconds, ..self.heading.clone() };
            if !matches!(timeout(CALL_LIMIT, console.report(report)).await, Ok(Ok(()))) {
                return false;
            }
            self.backlog.send_modify(|backlog| {
                backlog.drop_oldest_while(|_, second| second.sequence <= newest);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outbox_after(seconds: u64, buckets: usize) -> Outbox {
        let outbox = Outbox { heading: Report::default(), backlog: watch::Sender::default() };
        for sequence in 1..=seconds {
            let buckets = vec![BucketCounters::default(); buckets];
            outbox.add(ReportedSecond { sequence, buckets, ..ReportedSecond::default() });
        }
        outbox
    }

    #[test]
    fn a_long_outage_drops_the_oldest_seconds_and_reports_stay_small() {
        for (seconds, buckets, first, count) in [(4000, 1, 401, 60), (30, 10_000, 6, 1)] {
            let report = outbox_after(seconds, buckets).backlog.borrow().oldest();
            assert_eq!((report[0].sequence, report.len()), (first, count));
        }
    }
}
