//! Reads `stats` from every node once a second. Each node has a task and a connection of its own,
//! so a hung one delays no other. None of it waits for Postgres.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_distribution::Hub;
use memdeck_model::{
    names::{ClusterId, NodeId},
    routing::NodeEndpoint,
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::{NodeBoard, NodeReport},
    meter::{CommandMeter, CommandMeters},
    stats::StatsReading,
};
use memdeck_supervisor::{lock, next_second, progress, supervise};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::backlog::{NodeSample, SampleBacklog};

/// For connecting, and again for answering.
const READ_WAIT: Duration = Duration::from_millis(900);
/// A reading on a connection that the node has closed fails this fast.
const CLOSED_WITHIN: Duration = Duration::from_millis(100);
/// What a late reading counted is spread over up to this many seconds. A longer silence is a gap.
const MAX_SPREAD_SECONDS: i64 = 5;
/// How often, and how far apart, the store looks whether a second's readings are all in.
const LOOKS: (u32, Duration) = (8, Duration::from_millis(40));

type PollResult = Result<NodeReport, NodeError>;

/// A reading, and the Unix second at whose start it counts as taken.
struct LastReading {
    second: i64,
    reading: StatsReading,
}

pub(crate) struct Collector {
    board: Arc<NodeBoard>,
    meters: Arc<CommandMeters>,
    baselines: Mutex<HashMap<NodeId, LastReading>>,
    pub backlog: SampleBacklog,
}

impl Collector {
    pub fn new(board: Arc<NodeBoard>, meters: Arc<CommandMeters>) -> Self {
        Self { board, meters, baselines: Mutex::default(), backlog: SampleBacklog::default() }
    }

    /// Gives the slower of the healthy nodes a moment, so that a cluster's second is stored whole.
    pub async fn await_readings(&self) {
        let second = Utc::now().timestamp();
        let is_awaited = |(node, last): (&NodeId, &LastReading)| {
            last.second < second && self.board.is_healthy(*node)
        };
        for _ in 0..LOOKS.0 {
            if !lock(&self.baselines).iter().any(is_awaited) {
                return;
            }
            sleep(LOOKS.1).await;
        }
    }

    fn record(&self, cluster: ClusterId, node: NodeId, second: i64, outcome: PollResult) {
        let mut baselines = lock(&self.baselines);
        let reading = outcome.as_ref().ok().map(|answer| answer.reading.clone());
        self.board.record(node, outcome);
        let Some(reading) = reading else { return };
        if let Some(before) = baselines.get(&node) {
            match (second - before.second, reading.events_since(&before.reading)) {
                (0, _) => return,
                (1..=MAX_SPREAD_SECONDS, Some(events)) => {
                    let (seconds, facts) = (before.second..second, &reading.facts);
                    self.backlog.extend(NodeSample::spread(cluster, node, seconds, events, facts));
                }
                _ => {}
            }
        }
        baselines.insert(node, LastReading { second, reading });
    }

    /// Keeps one reading task for each node of the newest snapshot. Never returns.
    pub async fn collect(self: &Arc<Self>, hub: &Hub) {
        let mut tasks: HashMap<NodeId, AbortOnDropHandle<()>> = HashMap::new();
        loop {
            let snapshot = hub.snapshot();
            let mut gone = std::mem::take(&mut tasks);
            for cluster in &snapshot.clusters {
                for node in &cluster.nodes {
                    let task = gone.remove(&node.id).unwrap_or_else(|| {
                        let (collector, cluster, node) = (self.clone(), cluster.id, node.clone());
                        let watch = supervise("collector", move || {
                            collector.clone().watch_node(cluster, node.id, node.endpoint.clone())
                        });
                        AbortOnDropHandle::new(tokio::spawn(watch))
                    });
                    tasks.insert(node.id, task);
                }
            }
            for (node, _) in gone {
                self.board.remove(node);
                lock(&self.baselines).remove(&node);
            }
            hub.await_nodes_newer_than(snapshot.version).await;
        }
    }

    async fn watch_node(self: Arc<Self>, cluster: ClusterId, node: NodeId, endpoint: NodeEndpoint) {
        let mut link: Option<(AdminConnection, NodeReport)> = None;
        let mut second = Utc::now().timestamp();
        // A new node's counting starts from its probe, so that the first second's traffic is not lost.
        if let Some(reading) = self.board.reading(node) {
            lock(&self.baselines).entry(node).or_insert(LastReading { second, reading });
        }
        let meter = self.meters.of(node);
        loop {
            progress(Duration::from_secs(30));
            let (was_open, began) = (link.is_some(), Instant::now());
            let mut outcome = read(link.take(), &endpoint, &meter).await;
            // The end of a connection is no failure of a node that has restarted since the last reading.
            if was_open && outcome.is_err() && began.elapsed() < CLOSED_WITHIN {
                outcome = read(None, &endpoint, &meter).await;
            }
            let outcome = outcome.map(|fresh| link.insert(fresh).1.clone());
            self.record(cluster, node, second, outcome);
            second = next_second(Duration::ZERO).await;
        }
    }
}

/// Takes a reading on `link`, or on a new connection, for which the name is resolved again.
async fn read(
    link: Option<(AdminConnection, NodeReport)>,
    endpoint: &NodeEndpoint,
    meter: &CommandMeter,
) -> Result<(AdminConnection, NodeReport), NodeError> {
    let (mut admin, last) = match link {
        Some((admin, last)) => (admin, Some(last)),
        None => (AdminConnection::connect(endpoint, READ_WAIT).await?, None),
    };
    let questions = async {
        let quiet = meter.quiet().await;
        let mut reading = admin.stats().await?;
        reading.own = meter.total();
        drop(quiet);
        reading.facts.features = last.as_ref().and_then(|last| last.reading.facts.features);
        let is_as_before = |last: &NodeReport| {
            last.reading.lasting_facts() == reading.lasting_facts()
                && last.reading.incarnation() == reading.incarnation()
        };
        let settings = match last.filter(is_as_before) {
            Some(last) => last.settings,
            None => Arc::new(admin.examine(&mut reading).await?),
        };
        Ok(NodeReport { reading, settings })
    };
    let answer = within(READ_WAIT, questions).await?;
    Ok((admin, answer))
}
