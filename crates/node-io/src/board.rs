//! The latest result of probing each node. The collector writes it, and anyone reads it.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use memdeck_dial::DialError;
use memdeck_model::{
    names::NodeId,
    nodes::{NodeFacts, NodeSetting},
};
use memdeck_supervisor::lock;

use crate::{admin::NodeError, stats::StatsReading, swept_keys::SweptKeys};

/// memcached's clock ticks once a second, so a right one can seem to be off by this much.
const TOLERANCE_SECONDS: u64 = 2;
/// A node counts as full for this long after it last turned a connection away.
const FULL_FOR: Duration = Duration::from_secs(5);

/// A node's last answer.
#[derive(Clone)]
pub struct NodeReport {
    pub reading: StatsReading,
    pub settings: Arc<Option<Vec<NodeSetting>>>,
}

/// What the probes of a node have found.
#[derive(Clone, Default)]
pub struct ProbeResult {
    pub answer: Option<NodeReport>,
    /// Failed readings since that answer, and the last one's cause.
    pub failures: u32,
    pub problem: String,
    /// Whether that cause was a refused connection.
    pub refused: bool,
    /// When it was last at its connection limit. If it turned the collector away, it is alive, and
    /// has neither an answer nor failures.
    full_at: Option<Instant>,
}

impl ProbeResult {
    pub fn is_full(&self) -> bool {
        self.failures == 0 && self.full_at.is_some_and(|at| at.elapsed() < FULL_FOR)
    }

    /// Its last answer, unless a probe has failed since.
    pub fn fresh_answer(&self) -> Option<&NodeReport> {
        self.answer.as_ref().filter(|_| self.failures == 0)
    }
}

#[derive(Default)]
pub struct NodeBoard {
    pub swept_keys: SweptKeys,
    results: Mutex<HashMap<NodeId, ProbeResult>>,
    news: AtomicU64,
}

impl NodeBoard {
    pub fn latest(&self, node: NodeId) -> Option<ProbeResult> {
        lock(&self.results).get(&node).cloned()
    }

    /// Whether the node is at its connection limit.
    pub fn is_full(&self, node: NodeId) -> bool {
        lock(&self.results).get(&node).is_some_and(ProbeResult::is_full)
    }

    /// Whether its last probe had an answer.
    pub fn is_healthy(&self, node: NodeId) -> bool {
        lock(&self.results).get(&node).and_then(ProbeResult::fresh_answer).is_some()
    }

    /// Those of `nodes` whose last probe did not fail.
    pub fn answering(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
        let results = lock(&self.results);
        let answers = |node: &NodeId| results.get(node).is_none_or(|it| it.failures == 0);
        nodes.into_iter().filter(answers).collect()
    }

    /// Grows when a node fails to answer, or answers as another than before.
    pub fn news(&self) -> u64 {
        self.news.load(Relaxed)
    }

    /// Its last answer, even if a probe has failed since.
    pub fn reading(&self, node: NodeId) -> Option<StatsReading> {
        Some(self.latest(node)?.answer?.reading)
    }

    /// What the node said of itself in its last answer.
    pub fn facts(&self, node: NodeId) -> Option<NodeFacts> {
        Some(lock(&self.results).get(&node)?.answer.as_ref()?.reading.facts.clone())
    }

    /// How many seconds the node's clock was ahead of the control server's, at its last answer.
    pub fn clock_ahead(&self, node: NodeId) -> Option<i64> {
        let ahead: i64 = self.reading(node)?.clock_ahead()?;
        Some(if ahead.unsigned_abs() <= TOLERANCE_SECONDS { 0 } else { ahead })
    }

    /// For a node that has just been added.
    pub fn insert(&self, node: NodeId, reading: StatsReading, settings: Option<Vec<NodeSetting>>) {
        let answer = Some(NodeReport { reading, settings: Arc::new(settings) });
        lock(&self.results).insert(node, ProbeResult { answer, ..ProbeResult::default() });
    }

    pub fn remove(&self, node: NodeId) {
        lock(&self.results).remove(&node);
    }

    /// Shows a limit that the node has just accepted, ahead of the next reading.
    pub fn note_memory_limit(&self, node: NodeId, bytes: u64) {
        if let Some(answer) = lock(&self.results).get_mut(&node).and_then(|it| it.answer.as_mut()) {
            answer.reading.facts.limit_bytes = Some(bytes);
        }
    }

    pub fn record(&self, node: NodeId, outcome: Result<NodeReport, NodeError>) {
        let mut results = lock(&self.results);
        let seen = results.entry(node).or_default();
        // Settings are read anew on each connection, and when a lasting fact changes.
        let as_before =
            |(now, last): (&NodeReport, &NodeReport)| Arc::ptr_eq(&now.settings, &last.settings);
        if !outcome.as_ref().ok().zip(seen.answer.as_ref()).is_some_and(as_before) {
            self.news.fetch_add(1, Relaxed);
        }
        match outcome {
            Ok(answer) => {
                let last = seen.answer.as_ref().map(|last| &last.reading);
                let full_at =
                    answer.reading.was_full_since(last).then(Instant::now).or(seen.full_at);
                *seen = ProbeResult { answer: Some(answer), full_at, ..ProbeResult::default() };
            }
            Err(NodeError::Dial(DialError::ConnectionLimit)) => {
                *seen = ProbeResult { full_at: Some(Instant::now()), ..ProbeResult::default() };
            }
            Err(error) => {
                seen.failures = seen.failures.saturating_add(1);
                seen.problem = error.to_string();
                seen.refused = matches!(error, NodeError::Dial(DialError::Refused));
            }
        }
    }
}
