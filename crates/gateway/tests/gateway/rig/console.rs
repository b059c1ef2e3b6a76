//! A console that publishes what a test tells it to, and keeps what it is sent.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chrono::{TimeDelta, Utc};
use memdeck_delta::SnapshotHistory;
use memdeck_gateway::{CallResult, ControlApi, GatewayConfig, GatewayServer, GatewayStartError};
use memdeck_model::{
    feed::{FeedBatch, FeedChange, FeedPoll, FeedTimestamp, Publication},
    gateways::GatewayLoad,
    link::{
        BucketCounters, Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report,
        ReportedSecond, SweepCall, SweepUsage, Update, UsageReport,
    },
    names::ClusterId,
    problem::{Problem, ProblemKind},
    routing::{NAMESPACE_BITS, ScheduledFlush, Snapshot},
};
use tokio::{sync::watch, time::timeout};

use super::{PATIENCE, RUNTIME, eventually};

#[derive(Clone)]
pub struct TestConsole(Arc<watch::Sender<State>>);

#[derive(Default)]
pub struct State {
    pub snapshot: Arc<Snapshot>,
    /// Of those that were published, from which gateways get deltas.
    history: SnapshotHistory,
    /// Deltas lose their buckets on the way.
    pub spoils_deltas: bool,
    pub whole_snapshots_sent: usize,
    pub down: bool,
    /// As if another gateway had yet to acknowledge anything newer.
    pub releases_up_to: Option<u64>,
    /// So many of the next reports are taken, and yet seem to fail.
    pub answers_to_lose: usize,
    pub positions: BTreeMap<String, Position>,
    pub reports: Vec<Report>,
    pub sweep: Arc<SweepUsage>,
    /// Sent with each usage report.
    pub usage: Option<Arc<UsageReport>>,
    pub sweep_calls: Vec<SweepCall>,
    /// Calls for a fence fail unless this is set. They then wait, and the test does the fencing.
    pub takes_fences: bool,
    pub fences: Vec<FenceRequest>,
    pub publications: Vec<Publication>,
    /// A publication that holds it fails.
    pub change_to_lose: Option<FeedChange>,
    /// The next call of this name panics, in the gateway's loop that makes it.
    pub call_to_panic: Option<&'static str>,
    /// Flushes are published, and then not answered while this is set.
    pub holds_flushes: bool,
}

impl State {
    fn acknowledged(&self) -> u64 {
        let present = self.positions.values().filter(|position| !position.leaving);
        let of_this = |position: &Position| position.installation == self.snapshot.installation;
        let versions = present.map(|p| if of_this(p) { p.acknowledged } else { 0 });
        versions.fold(self.snapshot.version, u64::min)
    }

    fn update_for(&self, position: &Position) -> Update {
        let has_it = position.installation == self.snapshot.installation
            && position.received == self.snapshot.version;
        let released = self.acknowledged().min(self.releases_up_to.unwrap_or(u64::MAX));
        let is_news = position.usage_version.is_some_and(|seen| seen != self.sweep.version);
        let is_published = Arc::ptr_eq(self.history.newest(), &self.snapshot);
        let mut delta = self.history.delta_for(position).filter(|_| is_published);
        delta.iter_mut().filter(|_| self.spoils_deltas).for_each(|it| it.buckets.clear());
        Update {
            snapshot: (!has_it && delta.is_none()).then(|| Arc::clone(&self.snapshot)),
            delta,
            released,
            usage_version: self.sweep.version,
            sweeps: is_news.then(|| Arc::clone(&self.sweep)).into_iter().collect(),
            usage: self.usage.clone().filter(|_| is_news).into_iter().collect(),
            new_id: None,
        }
    }
}

fn unavailable<T>(message: &str) -> CallResult<T> {
    Err(Problem::new(ProblemKind::Unavailable, message))
}

pub fn new_namespace() -> u64 {
    rand::random::<u64>() >> (u64::BITS - NAMESPACE_BITS)
}

impl TestConsole {
    pub fn new(snapshot: Snapshot) -> Self {
        // It never sweeps, so quotas hold only in the tests that give a usage report of their own.
        let (cluster, finished) = (ClusterId(1), u64::MAX);
        let sweep = SweepUsage { cluster, version: 1, finished, ..SweepUsage::default() };
        let mut state =
            State { snapshot: snapshot.into(), sweep: sweep.into(), ..State::default() };
        state.history.push(Arc::clone(&state.snapshot));
        Self(Arc::new(watch::Sender::new(state)))
    }

    /// Returns once the gateway has a snapshot.
    pub fn start_gateway(&self, config: &GatewayConfig) -> GatewayServer {
        let gateway = self.try_to_start(config).unwrap();
        RUNTIME.block_on(async { timeout(PATIENCE, gateway.ready()).await.unwrap() });
        gateway
    }

    /// Does not wait for a snapshot.
    pub fn try_to_start(&self, config: &GatewayConfig) -> Result<GatewayServer, GatewayStartError> {
        RUNTIME.block_on(async { GatewayServer::start(config.clone(), self.clone()) })
    }

    pub fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.0.borrow())
    }

    pub fn set(&self, change: impl FnOnce(&mut State)) {
        self.0.send_modify(change);
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.read(|state| Arc::clone(&state.snapshot))
    }

    pub fn position(&self) -> Position {
        self.read(|state| state.positions.get("first").cloned().unwrap_or_default())
    }

    /// Publishes the next snapshot, and returns its version.
    pub fn publish(&self, edit: impl FnOnce(&mut Snapshot)) -> u64 {
        let mut version = 0;
        self.set(|state| {
            let snapshot = Arc::make_mut(&mut state.snapshot);
            snapshot.version += 1;
            edit(snapshot);
            version = snapshot.version;
            state.history.push(Arc::clone(&state.snapshot));
        });
        version
    }

    /// Publishes, and returns once every gateway has acknowledged.
    pub fn change(&self, edit: impl FnOnce(&mut Snapshot)) {
        let version = self.publish(edit);
        eventually("it is acknowledged", || self.read(State::acknowledged) >= version);
    }

    /// Publishes the next usage report, and returns once the first gateway has it.
    pub fn count(&self, edit: impl FnOnce(&mut SweepUsage)) {
        self.set(|state| {
            let sweep = Arc::make_mut(&mut state.sweep);
            sweep.version += 1;
            edit(sweep);
        });
        let version = self.read(|state| state.sweep.version);
        eventually("the census has arrived", || self.position().usage_version == Some(version));
    }

    /// Every second that was reported, as often as it was sent.
    pub fn seconds(&self) -> Vec<ReportedSecond> {
        self.read(|state| state.reports.iter().flat_map(|report| report.seconds.clone()).collect())
    }

    pub fn await_problem(&self, words: &str) {
        eventually(words, || self.position().problems.iter().any(|said| said.contains(words)));
    }

    /// The sum of one of a bucket's counters, with each reported second counted once.
    pub fn counted(&self, bucket: usize, counter: fn(&BucketCounters) -> u64) -> u64 {
        let id = self.snapshot().buckets[bucket].id;
        let mut seconds = BTreeMap::new();
        for report in self.read(|state| state.reports.clone()) {
            for second in report.seconds {
                let first = seconds.entry((report.run, second.sequence)).or_insert(second.clone());
                assert_eq!(*first, second, "a second changed when it was sent again");
            }
        }
        let rows = seconds.values().flat_map(|second| &second.buckets);
        rows.filter(|row| row.bucket == id).map(counter).sum()
    }

    /// The last second that was reported.
    pub fn load(&self) -> GatewayLoad {
        let last = |state: &State| Some(state.reports.last()?.seconds.last()?.load.clone());
        self.read(last).unwrap_or_default()
    }

    fn panic_if_asked(&self, call: &str) {
        let take = |state: &mut State| state.call_to_panic.take_if(|it| *it == call).is_some();
        assert!(!self.0.send_if_modified(take), "a test has asked {call} to fail");
    }

    fn reachable(&self) -> CallResult<()> {
        if self.read(|state| state.down) { unavailable("It is down.") } else { Ok(()) }
    }
}

impl ControlApi for TestConsole {
    async fn follow(&self, position: Position) -> CallResult<Update> {
        self.panic_if_asked("follow");
        self.reachable()?;
        self.set(|state| _ = state.positions.insert(position.gateway.id.clone(), position.clone()));
        let has_news = |state: &State| {
            let update = state.update_for(&position);
            position.leaving
                || update.has_routing()
                || update.released > position.released
                || !update.sweeps.is_empty()
        };
        timeout(Duration::from_millis(200), self.0.subscribe().wait_for(has_news)).await.ok();
        self.reachable()?;
        let update = self.read(|state| state.update_for(&position));
        self.set(|state| state.whole_snapshots_sent += usize::from(update.snapshot.is_some()));
        Ok(update)
    }

    async fn report(&self, report: Report) -> CallResult<()> {
        self.panic_if_asked("report");
        self.reachable()?;
        let mut answer = Ok(());
        self.set(|state| {
            state.reports.push(report);
            if state.answers_to_lose > 0 {
                state.answers_to_lose -= 1;
                answer = unavailable("The answer was lost.");
            }
        });
        answer
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        self.reachable()?;
        self.set(|state| state.sweep_calls.push(call));
        Ok(())
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        self.reachable()?;
        if !self.read(|state| state.takes_fences) {
            return unavailable("It fences nothing.");
        }
        let version = self.snapshot().version;
        self.set(|state| state.fences.push(request));
        self.0.subscribe().wait_for(|state| state.acknowledged() > version).await.ok();
        Ok(())
    }

    async fn publish(&self, publication: Publication) -> CallResult<FeedTimestamp> {
        self.reachable()?;
        let lost = self.read(|state| state.change_to_lose.clone());
        if publication.changes.iter().any(|(_, change)| Some(change) == lost.as_ref()) {
            return unavailable("The call was lost.");
        }
        self.set(|state| state.publications.push(publication));
        Ok(FeedTimestamp::default())
    }

    async fn dump(&self, _: DumpRequest) -> CallResult<Dump> {
        self.panic_if_asked("dump");
        unavailable("It lists nothing.")
    }

    async fn poll(&self, _: FeedPoll) -> CallResult<FeedBatch> {
        unavailable("It relays nothing.")
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        self.panic_if_asked("flush");
        self.reachable()?;
        let version = self.publish(|snapshot| {
            let bucket = snapshot.buckets.iter_mut().find(|b| b.id == request.bucket).unwrap();
            let (now, namespace) = (Utc::now(), new_namespace());
            if let Some(past) = bucket.scheduled_flush.take().filter(|flush| flush.at <= now) {
                bucket.namespace = past.namespace;
            }
            match request.delay_seconds {
                0 => bucket.namespace = namespace,
                delay => {
                    let at = now + TimeDelta::seconds(delay.into());
                    bucket.scheduled_flush = Some(ScheduledFlush { at, namespace });
                }
            }
        });
        let is_done = |state: &State| state.acknowledged() >= version && !state.holds_flushes;
        self.0.subscribe().wait_for(is_done).await.ok();
        Ok(())
    }
}
