//! Starts a routing client's loops, and stops them.

use std::sync::Arc;

use memdeck_gateway_core::{
    messages::{EngineSettings, GatewayLimits},
    routing::Routes,
};
use memdeck_model::{
    link::GatewayIdentity,
    problem::{Problem, ProblemKind},
    routing_clients::{CLIENT_ID_PREFIX, CLIENT_LEASE},
};
use tokio::sync::watch;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use super::{
    follow::ClientFollowLoop,
    leased_worker::{LeaseState, LeasedEngine, LeasedWorker},
};
use crate::control::{
    ChangePublisher, ControlApi, ControlCalls, send_calls, send_reports, sign_off,
};

/// Serves the bucket of a routing token inside this process, with no thread of its own. Dropping it
/// starts a [`RoutingClient::stop`] that nobody waits for.
pub struct RoutingClient {
    state: watch::Receiver<LeaseState>,
    stop: CancellationToken,
    _stop_on_drop: DropGuard,
}

impl RoutingClient {
    /// Call it on a tokio runtime, which then runs the engine and the calls to `control`.
    pub fn start(
        name: String,
        zone: Option<String>,
        limits: GatewayLimits,
        control: impl ControlApi,
    ) -> Self {
        let id: String = format!("{CLIENT_ID_PREFIX}{:016x}", rand::random::<u64>());
        let version: String = env!("CARGO_PKG_VERSION").to_owned();
        let identity = GatewayIdentity { id, name, version, ..GatewayIdentity::default() };
        let stop_after = Some(CLIENT_LEASE);
        let calls =
            ControlCalls::new(EngineSettings { limits, zone, stop_after, ..Default::default() });
        let ((sender, state), stop) =
            (watch::channel(LeaseState::default()), CancellationToken::new());
        tokio::spawn(run(identity, LeasedWorker::new(calls, sender), control, stop.clone()));
        Self { state, _stop_on_drop: stop.clone().drop_guard(), stop }
    }

    /// The engine of the present lease, or why there is none.
    pub fn engine(&self) -> Result<LeasedEngine, Problem> {
        let LeaseState { engine, failure } = &*self.state.borrow();
        let none = || Problem::new(ProblemKind::Unavailable, "The routing client has no lease.");
        let serving = engine.as_ref().filter(|it| !self.stop.is_cancelled() && it.is_serving());
        serving.cloned().ok_or_else(|| failure.clone().unwrap_or_else(none))
    }

    /// Waits for the first lease, or the first call that fails.
    pub async fn started(&self) {
        let has_news = |state: &LeaseState| state.engine.is_some() || state.failure.is_some();
        self.state.clone().wait_for(has_news).await.ok();
    }

    /// Lets requests in flight finish, sends the last counters and signs off at the control server.
    pub async fn stop(&self) {
        self.stop.cancel();
        // The sender goes with the task.
        self.state.clone().wait_for(|_| false).await.ok();
    }
}

async fn run(
    identity: GatewayIdentity,
    worker: LeasedWorker,
    control: impl ControlApi,
    stop: CancellationToken,
) {
    let (id, calls, state) = (identity.id.clone(), Arc::clone(&worker.calls), worker.state.clone());
    let running: TaskTracker = worker.running.clone();
    let (publisher, routes) = watch::channel(Arc::<Routes>::default());
    let mut follower = ClientFollowLoop::new(identity, worker, publisher);
    let mut changes = ChangePublisher::new(id.clone(), &calls, routes.clone());
    let (control, served) = (&control, CancellationToken::new());
    let serve = async {
        let follow = async {
            while calls.restarts.panicked("snapshot loop", follower.run(control)).await {}
        };
        let stopped = async {
            stop.cancelled().await;
            state.borrow().engine.iter().for_each(LeasedEngine::stop);
            running.wait().await;
        };
        // Requests in flight may wait for a release or a fence, so the loops outlast them. With
        // `stopped` first, no worker is started once the last has ended.
        tokio::select! {
            biased;
            () = stopped => {}
            () = follow => {}
            () = send_calls(control, &calls, &mut changes, &routes, &served) => {}
        }
        served.cancel();
        changes.finish(control).await;
    };
    tokio::join!(serve, send_reports(control, &id, &calls, &routes, &served));
    // Only now that the worker has ended.
    sign_off(control, follower.position()).await;
}
