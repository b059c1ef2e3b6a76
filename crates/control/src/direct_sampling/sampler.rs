//! The worker that keeps a task for each sampled node, and what that task does.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::Utc;
use memdeck_distribution::Hub;
use memdeck_insight::direct_sample::BurstWindow;
use memdeck_model::{direct_sampling::DirectSample, names::NodeId, routing::NodeEndpoint};
use memdeck_node_io::admin::{NodeError, within};
use memdeck_store::{Result, Store, direct_sampling};
use memdeck_supervisor::{after_readings, lock, repeat};
use tokio::{sync::Semaphore, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::burst::{TimedStats, WatchedBurst};
use crate::watch_log::why_unwatchable;

const WORKER: &str = "direct-sampling";
/// The most nodes that are watched at one moment.
const MAX_WATCHED: usize = 4;
/// The shortest pause between two bursts, and the most that is added to it, in microseconds.
const PAUSE: (u32, u32) = (4_000_000, 1_000_000);
/// For a burst with its wait for a permit. It is within the time that a worker's step has.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(20);
const NO_LINES: &str = "The node serves requests, but has sent none of their lines in time.";

/// Never returns. The tasks end when it is dropped. `store` is the history's connections, where
/// storing samples holds up no change.
pub(crate) async fn sample_nodes(store: Store, hub: Arc<Hub>) {
    let tasks: Mutex<HashMap<NodeId, AbortOnDropHandle<()>>> = Mutex::default();
    let permits: Arc<Semaphore> = Semaphore::new(MAX_WATCHED).into();
    let start = |node: NodeId| {
        let (store, hub, permits) = (store.clone(), hub.clone(), permits.clone());
        let sampler = NodeSampler { node, store, hub, permits, last: Mutex::default() };
        let work = async move { repeat(WORKER, pause, || sampler.step()).await };
        AbortOnDropHandle::new(tokio::spawn(work))
    };
    let follow = || async {
        let wanted: Vec<NodeId> = direct_sampling::nodes(&mut *store.connect().await?).await?;
        let mut tasks = lock(&tasks);
        tasks.retain(|node, _| wanted.contains(node));
        for node in wanted {
            tasks.entry(node).or_insert_with(|| start(node));
        }
        Ok(())
    };
    repeat(WORKER, after_readings, follow).await;
}

/// Its length varies, so that bursts do not keep step with a client's timer.
async fn pause() {
    let more: u32 = Utc::now().timestamp_subsec_nanos().wrapping_mul(7919) % PAUSE.1;
    sleep(Duration::from_micros((PAUSE.0 + more).into())).await;
}

struct NodeSampler {
    node: NodeId,
    store: Store,
    hub: Arc<Hub>,
    permits: Arc<Semaphore>,
    /// From when the pause began. A failure leaves none, so that no sample spans a gap.
    last: Mutex<Option<(TimedStats, BurstWindow)>>,
}

impl NodeSampler {
    /// A node's failure is its sampling's problem, and none of the worker.
    async fn step(&self) -> Result<()> {
        let outcome: Result<DirectSample, String> = match self.endpoint() {
            None => Err("The node is not in the routing.".to_owned()),
            Some(endpoint) => match within(ATTEMPT_LIMIT, self.attempt(&endpoint)).await {
                Ok(None) => return Ok(()),
                Ok(Some(outcome)) => outcome,
                Err(error) => Err(why_unwatchable(&error)),
            },
        };
        let mut db = self.store.connect().await?;
        match outcome {
            Ok(sample) => direct_sampling::store_sample(&mut db, self.node, sample).await,
            Err(problem) => direct_sampling::store_problem(&mut db, self.node, &problem).await,
        }
    }

    fn endpoint(&self) -> Option<NodeEndpoint> {
        let snapshot = self.hub.snapshot();
        let mut nodes = snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes);
        nodes.find(|node| node.id == self.node).map(|node| node.endpoint.clone())
    }

    /// The first only begins a pause, and gives nothing.
    async fn attempt(
        &self,
        endpoint: &NodeEndpoint,
    ) -> Result<Option<Result<DirectSample, String>>, NodeError> {
        let last: Option<(TimedStats, BurstWindow)> = lock(&self.last).take();
        let Some((pause_start, mut window)) = last else {
            let pause_start = TimedStats::read(endpoint).await?;
            *lock(&self.last) = Some((pause_start, BurstWindow::default()));
            return Ok(None);
        };
        let (burst, pause_start) =
            WatchedBurst::take(endpoint, &pause_start, &self.permits).await?;
        window.add(burst.figures, burst.requests);
        let sample: Option<DirectSample> = window.sample();
        *lock(&self.last) = Some((pause_start, window));
        Ok(Some(sample.ok_or_else(|| NO_LINES.to_owned())))
    }
}
