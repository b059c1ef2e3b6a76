//! Reads `stats` from every node once a second. Each node has a task and a connection of its own,
//! so a hung one delays no other. None of it waits for Postgres.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::Utc;
use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeSetting,
    routing::NodeEndpoint,
};
use memdeck_node_io::board::{NodeBoard, NodeReport as Answer};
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

/// A reading, and the Unix second at whose start it counts as taken.
struct Baseline {
    second: i64,
    reading: Reading,
}

#[derive(Default)]
pub(crate) struct Collector {
    pub board: Arc<NodeBoard>,
    baselines: Mutex<HashMap<NodeId, Baseline>>,
    pub(super) backlog: Backlog,
    pub(super) totals: Totals,
}

impl std::ops::Deref for Collector {
    type Target = NodeBoard;

    fn deref(&self) -> &NodeBoard {
        &self.board
    }
}

impl Collector {
    /// Gives the slower of the healthy nodes a moment, so that a cluster's second is stored whole.
    pub(super) async fn await_readings(&self) {
        let second = Utc::now().timestamp();
        let is_awaited = |(node, last): (&NodeId, &Baseline)| {
            last.second < second && self.board.is_healthy(*node)
        };
        for _ in 0..LOOKS.0 {
            if !lock(&self.baselines).iter().any(is_awaited) {
                return;
            }
            sleep(LOOKS.1).await;
        }
    }

    /// Counts a new node's traffic from `reading` on.
    pub fn start_from(&self, node: NodeId, reading: Reading, settings: Option<Vec<NodeSetting>>) {
        self.board.insert(node, reading.clone(), settings);
        lock(&self.baselines).insert(node, Baseline { second: Utc::now().timestamp(), reading });
    }

    fn record(
        &self,
        cluster: ClusterId,
        node: NodeId,
        second: i64,
        outcome: Result<Answer, NodeError>,
    ) {
        let mut baselines = lock(&self.baselines);
        let reading = outcome.as_ref().ok().map(|answer| answer.reading.clone());
        self.board.record(node, outcome);
        let Some(reading) = reading else { return };
        if let Some(before) = baselines.get(&node) {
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
        baselines.insert(node, Baseline { second, reading });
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
                self.0.collector.board.remove(node);
                lock(&self.0.collector.baselines).remove(&node);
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
