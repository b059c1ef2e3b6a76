//! Carries out the steps of the snapshot protocol for a routing client, which has no ports or files.

use std::{sync::Arc, time::Instant};

use memdeck_gateway_core::{
    engine::{FollowError, FollowStep, SnapshotFollower},
    messages::{EngineCommand, SavedUsage},
    routing::Routes,
};
use memdeck_model::{
    link::{GatewayIdentity, Position},
    problem::{Problem, ProblemKind},
    routing_clients::CLIENT_LEASE,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::leased_worker::LeasedWorker;
use crate::{control::ControlApi, lease::LeaseEnd};

pub struct ClientFollowLoop {
    follower: SnapshotFollower,
    worker: LeasedWorker,
    /// The routes that are acknowledged.
    routes: watch::Sender<Arc<Routes>>,
}

impl ClientFollowLoop {
    pub fn new(
        identity: GatewayIdentity,
        worker: LeasedWorker,
        routes: watch::Sender<Arc<Routes>>,
    ) -> Self {
        let shared = Arc::clone(&worker.calls.shared);
        let follower = SnapshotFollower::new(shared, identity, None, SavedUsage::default());
        Self { follower, worker, routes }
    }

    /// Never returns. After a panic it is run again.
    pub async fn run(&mut self, control: &impl ControlApi) {
        self.worker.draining.wait().await;
        self.follower.restart(None);
        let mut earned: Option<LeaseEnd> = None;
        loop {
            match self.follower.next_step() {
                FollowStep::Call(_) => earned = self.call(control).await,
                FollowStep::Sleep(pause) => sleep(pause).await,
                // It comes only for an answer that is taken, and after the swap to its snapshot.
                FollowStep::Send(EngineCommand::ServeUntil(_)) => {
                    if let Some(end) = earned.take() {
                        // The worker keeps to the lease, so the engine needs no end of its own.
                        self.worker.send(EngineCommand::ServeUntil(None));
                        self.worker.serve_until(end).await;
                    }
                }
                FollowStep::Send(command) => self.worker.send(command),
                // With no heartbeats: the end of the lease ends the draining too.
                FollowStep::Settle(_) => self.worker.draining.wait().await,
                FollowStep::Acknowledged(routes) => _ = self.routes.send_replace(routes),
                FollowStep::Save(_) | FollowStep::MarkReleased | FollowStep::AcceptClients => {}
            }
        }
    }

    /// Gives the end of the lease that the answer is good for.
    async fn call(&mut self, control: &impl ControlApi) -> Option<LeaseEnd> {
        let (end, position) = (LeaseEnd::from_now(), self.follower.call(Instant::now()));
        let late = |_| {
            let message = "The control server did not answer in time.";
            Err(Problem::new(ProblemKind::Unavailable, message))
        };
        let answer = timeout(CLIENT_LEASE, control.follow(position)).await.unwrap_or_else(late);
        let earned: Option<LeaseEnd> = answer.is_ok().then_some(end);
        let answer = answer.inspect_err(|problem| self.worker.note_failure(problem.clone()));
        self.follower
            .answered(answer.map_err(|it| FollowError::Failed(it.message)), Instant::now());
        earned
    }

    pub fn position(&self) -> Position {
        self.follower.position()
    }
}
