//! What an operator does to the nodes' processes in one episode: restarts one or all, takes one
//! through maintenance, has second thoughts, and sees it all to its end.

use std::time::Duration;

use futures::future::join;
use memdeck_model::{
    memcached_settings::SettingsChange,
    names::NodeId,
    operations::OperationState,
    restarts::{RestartRequest, RestartUnit},
};
use memdeck_planner::{
    cluster::{ClusterState, Commit},
    health::HealthAction,
    node::NodeRecord,
    operation::OperationRecord,
};

use crate::{
    cluster::SimulatedCluster,
    control::{ControlProcess, MANAGED_CLUSTER, StoredCluster},
    world::Machine,
};

const LOOK_PAUSE: Duration = Duration::from_millis(300);
const END_LIMIT: Duration = Duration::from_secs(180);
/// Longer than a hold may last, and than faults keep the control server from ending it.
const SILENT_WAIT_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
enum RestartSteering {
    Pause,
    Resume,
    Cancel,
}

impl RestartSteering {
    fn apply(self, operation: &mut OperationRecord) -> Option<()> {
        let can_cancel: bool = operation.refusal_to_cancel().is_none();
        let progress = &mut operation.progress;
        match self {
            Self::Cancel if can_cancel => {
                (operation.order.restart.as_mut()?.is_cancelled, progress.paused) = (true, false);
                return Some(());
            }
            Self::Pause if can_cancel && !progress.paused => {}
            Self::Resume if progress.paused => {}
            _ => return None,
        }
        (progress.paused, progress.problem) = (!progress.paused, None);
        progress.attempt += 1;
        Some(())
    }
}

impl SimulatedCluster {
    /// It is mostly about `node`. Only if it `may_drain_several` can a single node be left to serve.
    pub async fn operate_nodes(&self, node: NodeId, may_drain_several: bool) {
        let clock = &self.clock;
        let work = async {
            clock.sleep(clock.millis(0..700)).await;
            let is_managed: bool = self.agents.borrow().contains_key(&node);
            match clock.below(10) {
                0..4 if is_managed => self.restart(Some(node), may_drain_several).await,
                0..6 => self.maintain(node, may_drain_several).await,
                _ => self.restart(None, may_drain_several).await,
            }
            self.end_maintenance(|_| true).await;
        };
        assert!(
            clock.within(END_LIMIT, work).await.is_some(),
            "a restart or maintenance never ends"
        );
    }

    async fn restart(&self, only: Option<NodeId>, may_drain_several: bool) {
        let clock = &self.clock;
        let settings: Option<SettingsChange> = match clock.below(10) {
            0..3 => Some(SettingsChange {
                memory_mb: Some(clock.pick(&[32, 128, 256])),
                ..Default::default()
            }),
            3..9 => {
                Some(SettingsChange { threads: Some(clock.pick(&[1, 2, 8])), ..Default::default() })
            }
            _ => None,
        };
        let all_have_files: bool = self.nodes.borrow().values().all(|it| it.has_memory_file);
        let is_warm: bool = all_have_files && settings.is_none_or(|it| it.memory_mb.is_none());
        let by = ((is_warm || may_drain_several) && clock.chance(0.5)).then_some(RestartUnit::Zone);
        let request = RestartRequest { settings, by, ..RestartRequest::default() };
        self.control.database.stored.borrow_mut().last_restart = None;
        let accept = async move |it: &ControlProcess| it.accept_restart(only, request).await;
        self.control.call(Machine::Outside, accept).await;
        let thought: usize = clock.below(8);
        if thought < 3 {
            clock.sleep(clock.millis(0..if only.is_some() { 1500 } else { 5000 })).await;
            if thought > 0 {
                self.steer(RestartSteering::Pause).await;
                clock.sleep(clock.millis(0..3000)).await;
            } else {
                self.steer(RestartSteering::Cancel).await;
            }
        }
        self.see_restart_through().await;
        self.check_settings();
    }

    async fn steer(&self, steering: RestartSteering) {
        let steer = async move |control: &ControlProcess| {
            let change = |stored: &mut StoredCluster| {
                steering.apply(stored.restart.as_mut()?)?;
                control.clock.log(format_args!("The operator: {steering:?}"));
                control.database.count(&format!("restart steered: {steering:?}"), 1);
                Some(Commit::Quiet)
            };
            control.change(change).await
        };
        self.control.call(Machine::Outside, steer).await;
    }

    /// Resumes or cancels one that has stopped. One that stands still must say why.
    async fn see_restart_through(&self) {
        let (clock, stored) = (&self.clock, &self.control.database.stored);
        let running = || stored.borrow().restart.clone();
        let (mut stage_began, mut silent_since) = (None, clock.elapsed());
        while let Some(OperationRecord { order, progress, .. }) = running() {
            let since = order.restart.map(|order| order.since);
            let is_moving: bool =
                !stored.borrow().cluster(MANAGED_CLUSTER).topology.running.is_empty();
            if since != stage_began || progress.problem.is_some() || is_moving {
                (stage_began, silent_since) = (since, clock.elapsed());
            }
            assert!(
                clock.elapsed() < silent_since + SILENT_WAIT_LIMIT,
                "a restart waits, and says nothing"
            );
            if progress.paused {
                use RestartSteering::{Cancel, Resume};
                self.steer(clock.pick(&[Resume, Resume, Resume, Cancel])).await;
            }
            self.rejoin().await;
            clock.sleep(LOOK_PAUSE).await;
        }
    }

    /// A restart that is done has given every node its new settings.
    fn check_settings(&self) {
        let stored = self.control.database.stored.borrow();
        let done = stored.last_restart.iter().filter(|it| it.state == OperationState::Done);
        let steps = done.flat_map(|it| &it.order.restart).flat_map(|order| &order.steps);
        for node in steps.flat_map(|step| &step.nodes).filter(|it| stored.node(it.id).is_some()) {
            assert_eq!(
                self.node(node.id).settings.get(),
                node.after,
                "the settings of {}",
                node.id
            );
        }
    }

    /// Meanwhile it restarts the node by hand or by its agent, or at times begins to restart all.
    async fn maintain(&self, id: NodeId, may_drain_several: bool) {
        let (clock, database) = (&self.clock, &self.control.database);
        let enter = move |cluster: &mut ClusterState| {
            let name: String = cluster.topology.node(id)?.name.clone();
            cluster.enter_maintenance(&[id], &name).ok().map(drop)
        };
        self.request(MANAGED_CLUSTER, enter).await;
        let is =
            |wanted: fn(&NodeRecord) -> bool| database.stored.borrow().node(id).is_some_and(wanted);
        while is(|node| node.maintenance && node.leaving) {
            self.rejoin().await;
            clock.sleep(LOOK_PAUSE).await;
        }
        if !is(NodeRecord::is_in_maintenance) {
            return;
        }
        database.count("nodes in maintenance", 1);
        match clock.below(4) {
            0 if may_drain_several => {
                let leave = async {
                    clock.sleep(clock.millis(0..2000)).await;
                    self.end_maintenance(|node| node.id == id).await;
                };
                join(self.restart(None, true), leave).await;
            }
            1 if is(|node| node.process.is_some()) => self.restart(Some(id), false).await,
            2 => self.kill_for(Machine::Node(id), self.fault_length()).await,
            _ => self.restart_by_hand(id, self.fault_length()).await,
        }
    }

    /// Until none of the `wanted` nodes is in maintenance, or on its way there or back.
    async fn end_maintenance(&self, wanted: impl Fn(&NodeRecord) -> bool) {
        while let Some(id) = self.pick_node(|node| node.maintenance && wanted(node)) {
            let leave = async move |control: &ControlProcess| {
                control.database.stored.borrow().node(id).filter(|it| it.is_in_maintenance())?;
                let answer = Box::new(control.probe_now(id).await?);
                let change = |stored: &mut StoredCluster| {
                    // A refusal rolls the transaction back.
                    let mut state: ClusterState = stored.edit_cluster(MANAGED_CLUSTER).clone();
                    let (may_join, auto_failover) = (false, false);
                    state.apply_health(
                        id,
                        HealthAction::Answered { answer, may_join, auto_failover },
                    );
                    let name: String = state.topology.node(id)?.name.clone();
                    state.leave_maintenance(&[id], &name).ok()?;
                    *stored.edit_cluster(MANAGED_CLUSTER) = state;
                    control.database.count("returns from maintenance", 1);
                    Some(Commit::Apply)
                };
                control.change(change).await
            };
            self.control.call(Machine::Outside, leave).await;
            self.rejoin().await;
            self.clock.sleep(LOOK_PAUSE).await;
        }
    }
}
