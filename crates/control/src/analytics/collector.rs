//! Reads `stats` from every node once a second. Each node has a task and a connection of its own,
//! so a hung one delays no other. None of it waits for Postgres.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_dial::DialError;
use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::{NodeFacts, NodeSetting},
    routing::NodeEndpoint,
};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{
    samples::{Backlog, Sample},
    totals::Totals,
};
use crate::{
    Control, lock,
    nodes::{
        admin::{Admin, NodeError, within},
        stats::Reading,
    },
    scan::meter::Meter,
    supervisor::{progress, supervise},
    workers::next_second,
};

/// For connecting, and again for answering.
const READ_WAIT: Duration = Duration::from_millis(900);
/// What a late reading counted is spread over up to this many seconds. A longer silence is a gap.
const MAX_SPREAD_SECONDS: i64 = 5;
/// How often, and how far apart, the store looks whether a second's readings are all in.
const LOOKS: (u32, Duration) = (8, Duration::from_millis(40));

/// A node counts as full for this long after it last turned a connection away.
const FULL_FOR: Duration = Duration::from_secs(5);

/// A node's last answer.
#[derive(Clone)]
pub(crate) struct Answer {
    pub reading: Reading,
    pub settings: Arc<Option<Vec<NodeSetting>>>,
}

/// What the collector knows of a node.
#[derive(Clone, Default)]
pub(crate) struct Sighting {
    pub answer: Option<Answer>,
    /// Failed readings since that answer, and the last one's cause.
    pub failures: u32,
    pub problem: String,
    /// Whether that cause was a refused connection.
    pub refused: bool,
    /// When it was last at its connection limit. If it turned the collector away, it is alive, and
    /// has neither an answer nor failures.
    full_at: Option<Instant>,
}

impl Sighting {
    pub fn is_full(&self) -> bool {
        self.failures == 0 && self.full_at.is_some_and(|at| at.elapsed() < FULL_FOR)
    }
}

/// A reading, and the Unix second at whose start it counts as taken.
struct Baseline {
    second: i64,
    reading: Reading,
}

#[derive(Default)]
struct State {
    sightings: HashMap<NodeId, Sighting>,
    baselines: HashMap<NodeId, Baseline>,
    news: u64,
}

#[derive(Default)]
pub(crate) struct Collector {
    state: Mutex<State>,
    pub(super) backlog: Backlog,
    pub(super) totals: Totals,
}

impl Collector {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.state().sightings.get(&node).cloned()
    }

    /// Whether the node is at its connection limit.
    pub fn is_full(&self, node: NodeId) -> bool {
        self.state().sightings.get(&node).is_some_and(Sighting::is_full)
    }

    /// Grows when a node fails to answer, or answers as another than before.
    pub fn news(&self) -> u64 {
        self.state().news
    }

    /// Gives the slower of the healthy nodes a moment, so that a cluster's second is stored whole.
    pub(super) async fn await_readings(&self) {
        let second = Utc::now().timestamp();
        let awaited = |state: &State| {
            let healthy = |node: &NodeId| {
                state
                    .sightings
                    .get(node)
                    .is_some_and(|seen| seen.failures == 0 && seen.answer.is_some())
            };
            state.baselines.iter().any(|(node, last)| last.second < second && healthy(node))
        };
        for _ in 0..LOOKS.0 {
            if !awaited(&self.state()) {
                return;
            }
            sleep(LOOKS.1).await;
        }
    }

    /// What the node said of itself in its last answer.
    pub fn facts(&self, node: NodeId) -> Option<NodeFacts> {
        Some(self.state().sightings.get(&node)?.answer.as_ref()?.reading.facts.clone())
    }

    /// Counts a new node's traffic from `reading` on.
    pub fn start_from(&self, node: NodeId, reading: Reading, settings: Option<Vec<NodeSetting>>) {
        let answer = Some(Answer { reading: reading.clone(), settings: Arc::new(settings) });
        let mut state = self.state();
        state.sightings.insert(node, Sighting { answer, ..Sighting::default() });
        state.baselines.insert(node, Baseline { second: Utc::now().timestamp(), reading });
    }

    /// Shows a limit that the node has just accepted, ahead of the next reading.
    pub fn note_memory_limit(&self, node: NodeId, bytes: u64) {
        if let Some(answer) =
            self.state().sightings.get_mut(&node).and_then(|seen| seen.answer.as_mut())
        {
            answer.reading.facts.limit_bytes = Some(bytes);
        }
    }

    fn record(
        &self,
        cluster: ClusterId,
        node: NodeId,
        second: i64,
        outcome: Result<Answer, NodeError>,
    ) {
        let state = &mut *self.state();
        let seen = state.sightings.entry(node).or_default();
        // Settings are read anew on each connection, and when a lasting fact changes.
        let as_before =
            |(now, last): (&Answer, &Answer)| Arc::ptr_eq(&now.settings, &last.settings);
        state.news +=
            u64::from(!outcome.as_ref().ok().zip(seen.answer.as_ref()).is_some_and(as_before));
        let answer = match outcome {
            Ok(answer) => answer,
            Err(NodeError::Dial(DialError::ConnectionLimit)) => {
                *seen = Sighting { full_at: Some(Instant::now()), ..Sighting::default() };
                return;
            }
            Err(error) => {
                seen.failures = seen.failures.saturating_add(1);
                seen.problem = error.to_string();
                seen.refused = matches!(error, NodeError::Dial(DialError::Refused));
                return;
            }
        };
        let reading = answer.reading.clone();
        let was_full = reading.was_full_since(seen.answer.as_ref().map(|last| &last.reading));
        let full_at = was_full.then(Instant::now).or(seen.full_at);
        *seen = Sighting { answer: Some(answer), full_at, ..Sighting::default() };
        if let Some(before) = state.baselines.get(&node) {
            match (second - before.second, reading.events_since(&before.reading)) {
                (0, _) => return,
                (1..=MAX_SPREAD_SECONDS, Some(events)) => {
                    self.backlog.extend(Sample::spread(
                        cluster,
                        node,
                        before.second..second,
                        events,
                        &reading.facts,
                    ));
                }
                _ => {}
            }
        }
        state.baselines.insert(node, Baseline { second, reading });
    }
}

impl Control {
    /// Keeps one reading task for each node of the newest snapshot. Never returns.
    pub(crate) async fn collect(&self) {
        let mut tasks: HashMap<NodeId, AbortOnDropHandle<()>> = HashMap::new();
        loop {
            let snapshot = self.0.hub.snapshot();
            let mut gone = std::mem::take(&mut tasks);
            for cluster in &snapshot.clusters {
                for node in &cluster.nodes {
                    let task = gone.remove(&node.id).unwrap_or_else(|| {
                        let (control, cluster, node) = (self.clone(), cluster.id, node.clone());
                        let watch = supervise("collector", move || {
                            control.clone().watch_node(cluster, node.id, node.endpoint.clone())
                        });
                        AbortOnDropHandle::new(tokio::spawn(watch))
                    });
                    tasks.insert(node.id, task);
                }
            }
            for (node, _) in gone {
                let mut state = self.0.collector.state();
                state.sightings.remove(&node);
                state.baselines.remove(&node);
            }
            self.0.hub.await_newer_than(snapshot.version).await;
        }
    }

    async fn watch_node(self, cluster: ClusterId, node: NodeId, endpoint: NodeEndpoint) {
        let mut link: Option<(Admin, Answer)> = None;
        let mut second = Utc::now().timestamp();
        let meter = self.0.meters.of(node);
        loop {
            progress(Duration::from_secs(30));
            let outcome = read(link.take(), &endpoint, &meter)
                .await
                .map(|fresh| link.insert(fresh).1.clone());
            self.0.collector.record(cluster, node, second, outcome);
            second = next_second(Duration::ZERO).await;
        }
    }
}

/// Takes a reading on `link`, or on a new connection, for which the name is resolved again.
async fn read(
    link: Option<(Admin, Answer)>,
    endpoint: &NodeEndpoint,
    meter: &Meter,
) -> Result<(Admin, Answer), NodeError> {
    let (mut admin, last) = match link {
        Some((admin, last)) => (admin, Some(last)),
        None => (Admin::connect(endpoint, READ_WAIT).await?, None),
    };
    let questions = async {
        let quiet = meter.quiet().await;
        let mut reading = admin.stats().await?;
        reading.own = meter.total();
        drop(quiet);
        reading.facts.features = last.as_ref().and_then(|last| last.reading.facts.features);
        let is_as_before = |last: &Answer| {
            last.reading.lasting_facts() == reading.lasting_facts()
                && last.reading.incarnation() == reading.incarnation()
        };
        let settings = match last.filter(is_as_before) {
            Some(last) => last.settings,
            None => Arc::new(admin.examine(&mut reading).await?),
        };
        Ok(Answer { reading, settings })
    };
    let answer = within(READ_WAIT, questions).await?;
    Ok((admin, answer))
}
