//! Carries out the restarts of managed nodes: reads, asks the planner, and takes one step.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chrono::Utc;
use futures::future::join_all;
use memdeck_model::{
    names::{NodeId, OperationId},
    problem::ProblemKind,
    restarts::{RestartMethod, RestartStage, RestartStep},
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
};
use memdeck_planner::{
    cluster::ClusterState,
    health::ProbeAnswer,
    layout::lacks_copies,
    node::NodeRecord,
    operation::OperationRecord,
    restart::{AgentView, RestartInputs, RestartNext, RestartTransition, next_restart_step},
    topology::Topology,
};
use memdeck_store::{
    Author, Result, Store, history::activity::reads_of_cluster, operations, restarts, topology,
};
use tokio::time::{sleep, timeout};

use crate::{driver_tasks::drive_each, edit::edit, publisher::Publisher};

pub(crate) const WORKER: &str = "restarts";
/// How long a restart that waits sleeps before it looks again.
const RETRY: Duration = Duration::from_millis(200);
/// For connecting to a node that has restarted, and again for its answers.
const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// memcached refuses its memory file within the second in which it stopped. A hold that begins this
/// far into a second is short, and still leaves time to stop before that second ends.
const HOLD_AT_MILLIS: i64 = 600;

#[derive(Clone)]
pub(crate) struct RestartDriver {
    pub store: Store,
    pub board: Arc<NodeBoard>,
    pub publisher: Publisher,
}

/// Asks `node` what it is now, ahead of the collector.
pub async fn probe_now(
    store: &Store,
    board: &NodeBoard,
    node: &NodeRecord,
) -> Result<ProbeAnswer, NodeError> {
    let mut admin = AdminConnection::connect(&store.vault.endpoint(node), ANSWER_WAIT).await?;
    let questions = async {
        let mut reading = admin.stats().await?;
        Ok((admin.examine(&mut reading).await?, reading))
    };
    let (settings, reading) = within(ANSWER_WAIT, questions).await?;
    let answer = ProbeAnswer { incarnation: reading.incarnation(), facts: reading.lasting_facts() };
    board.insert(node.id, reading, settings);
    Ok(answer)
}

impl RestartDriver {
    /// Keeps a task for each restart that is running. Never returns.
    pub(crate) async fn drive_restarts(&self) {
        let (store, driver) = (&self.store, self.clone());
        let running = || async { restarts::running(&mut *store.connect().await?).await };
        let drive = move |id: OperationId| driver.clone().drive(id);
        drive_each(WORKER, store, Duration::from_secs(5), usize::MAX, running, drive).await;
    }

    async fn drive(self, id: OperationId) {
        loop {
            match self.step(id).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(problem) if problem.kind == ProblemKind::NotFound => return,
                // Gateways may be holding requests, so this cannot wait for the worker's next look.
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    /// False once it has ended.
    async fn step(&self, id: OperationId) -> Result<bool> {
        let hub = &self.publisher.hub;
        let (mut reports, mut changes) = (hub.agents.reports(), self.store.changes());
        let mut db = self.store.connect().await?;
        let operation = operations::find(&mut db, id).await?;
        let topology = topology::read(&mut db, operation.cluster_id).await?;
        drop(db);
        let Some(order) = operation.order.restart.as_deref() else { return Ok(false) };
        let step: Option<&RestartStep> = order.steps.get(order.steps_done);
        let members: usize = topology.members().len();
        let mut inputs = RestartInputs {
            lacks_copies: lacks_copies(&hub.snapshot(), topology.cluster, members),
            ..RestartInputs::default()
        };
        let mut is_timed: bool = step.is_none_or(|step| step.method != RestartMethod::Warm);
        loop {
            (inputs.now, inputs.agents) = (Utc::now(), self.agents(&topology, step));
            inputs.absent_gateways = hub.absent();
            let Some(next) = next_restart_step(&topology, &operation, &inputs) else {
                return Ok(false);
            };
            match next {
                RestartNext::AwaitGateways => {
                    self.publisher.refresh().await?;
                    let acknowledged = hub.await_acknowledgements(hub.snapshot().version);
                    inputs.gateways_have_acknowledged = timeout(RETRY, acknowledged).await.is_ok();
                }
                RestartNext::Probe(nodes) => {
                    inputs.answers = Some(self.probe(&topology, &nodes).await);
                }
                RestartNext::CountReads(since) => {
                    let mut db = self.store.connect().await?;
                    inputs.reads = Some(reads_of_cluster(&mut db, topology.cluster, since).await?);
                }
                RestartNext::Advance(RestartTransition::Hold) if !is_timed => {
                    sleep(self.time_to_hold(&topology, step)).await;
                    is_timed = true;
                }
                RestartNext::Advance(_) => return self.advance(id, inputs).await.map(|()| true),
                RestartNext::Wait(cause) => {
                    if cause != operation.progress.problem {
                        let mut db = self.store.connect().await?;
                        restarts::show_wait(&mut db, &operation, cause.as_deref()).await?;
                    }
                    if order.stage == RestartStage::Restarting {
                        let _ = timeout(RETRY, reports.changed()).await;
                    } else if operation.progress.paused {
                        let _ = timeout(Duration::from_secs(1), changes.changed()).await;
                    } else {
                        sleep(RETRY).await;
                    }
                    return Ok(true);
                }
            }
        }
    }

    fn agents(
        &self,
        topology: &Topology,
        step: Option<&RestartStep>,
    ) -> BTreeMap<NodeId, AgentView> {
        let view = |id: NodeId| {
            let process = topology.node(id)?.process?;
            let agent = self.publisher.hub.agents.online(process.host)?;
            let view = AgentView {
                is_listening: agent.is_listening(),
                problem: agent.report.facts.problem.clone(),
                process: agent.process(process.id).cloned(),
            };
            Some((id, view))
        };
        step.iter().flat_map(|step| &step.nodes).filter_map(|node| view(node.id)).collect()
    }

    /// Until the clock of the step's first host is at [`HOLD_AT_MILLIS`].
    fn time_to_hold(&self, topology: &Topology, step: Option<&RestartStep>) -> Duration {
        let first = step.and_then(|step| topology.node(step.nodes.first()?.id)?.process);
        let agent = first.and_then(|process| self.publisher.hub.agents.online(process.host));
        let millis: i64 = agent.map_or(HOLD_AT_MILLIS, |it| it.clock_millis().rem_euclid(1000));
        Duration::from_millis((HOLD_AT_MILLIS - millis).rem_euclid(1000).unsigned_abs())
    }

    async fn probe(&self, topology: &Topology, nodes: &[NodeId]) -> BTreeMap<NodeId, ProbeAnswer> {
        let probes = nodes.iter().map(async |id| {
            Some((*id, probe_now(&self.store, &self.board, topology.node(*id)?).await.ok()?))
        });
        join_all(probes).await.into_iter().flatten().collect()
    }

    /// The planner decides once more, as an operator may have changed something since the reading.
    async fn advance(&self, id: OperationId, inputs: RestartInputs) -> Result<()> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        let mut operation: OperationRecord = operations::find(change.db(), id).await?;
        let cluster = operation.cluster_id;
        let advance = move |state: &mut ClusterState| {
            state.advance_restart(&mut operation, &inputs).map(|commit| (commit, operation))
        };
        let Some((commit, operation)) = edit(&mut change, cluster, advance).await? else {
            return Ok(());
        };
        restarts::update(change.db(), &operation).await?;
        self.publisher.commit(change, commit).await
    }
}
