//! Keeps one worker for each lease.
//!
//! A worker ends with its lease, and drops all that it was doing. Were it to go on after a pause, it
//! could sync a key from a node that has lost the slot since, and so bring an old value back.

use std::sync::Arc;

use memdeck_dial::Stream;
use memdeck_gateway_core::{
    engine::CommandJournal,
    messages::{EngineCommand, GatewayShared},
};
use memdeck_model::{
    names::BucketId,
    problem::{Problem, ProblemKind},
};
use tokio::sync::{mpsc, watch};
use tokio_util::task::TaskTracker;

use crate::{
    control::ControlCalls,
    lease::{ClientLease, LeaseEnd},
    worker::{WorkerMessage, new_worker},
};

/// The engine of one lease.
#[derive(Clone)]
pub struct LeasedEngine {
    /// A reply counts only if this is still held once the reply has come.
    pub lease: Arc<ClientLease>,
    bucket: BucketId,
    shared: Arc<GatewayShared>,
    messages: mpsc::UnboundedSender<WorkerMessage>,
}

impl LeasedEngine {
    /// Has `stream` served as a connection to the bucket. It is dropped when the engine ends.
    pub fn serve(&self, stream: Box<dyn Stream>) {
        if let Some(message) = WorkerMessage::accept_in_process(&self.shared, self.bucket, stream) {
            self.messages.send(message).ok();
        }
    }

    pub(super) fn stop(&self) {
        self.messages.send(WorkerMessage::Command(EngineCommand::Stop, None)).ok();
    }

    pub(super) fn is_serving(&self) -> bool {
        self.lease.is_held() && !self.messages.is_closed()
    }
}

#[derive(Clone, Default)]
pub struct LeaseState {
    pub engine: Option<LeasedEngine>,
    /// Why the last follow call gave no lease.
    pub failure: Option<Problem>,
}

pub struct LeasedWorker {
    pub calls: Arc<ControlCalls>,
    pub state: watch::Sender<LeaseState>,
    /// Has a token until the last swap has drained.
    pub draining: TaskTracker,
    pub running: TaskTracker,
    journal: CommandJournal,
    bucket: Option<BucketId>,
}

impl LeasedWorker {
    pub fn new(calls: Arc<ControlCalls>, state: watch::Sender<LeaseState>) -> Self {
        let (draining, running) = (TaskTracker::new(), TaskTracker::new());
        draining.close();
        running.close();
        Self { calls, state, draining, running, journal: CommandJournal::default(), bucket: None }
    }

    /// To the present worker, and to each later one if it still stands then.
    pub fn send(&mut self, command: EngineCommand) {
        self.journal.note(&command);
        let mut draining = None;
        if let EngineCommand::Swap(routes) = &command {
            self.bucket = routes.buckets.keys().next().copied();
            draining = Some(self.draining.token());
        }
        if let Some(engine) = &self.state.borrow().engine {
            engine.messages.send(WorkerMessage::Command(command, draining)).ok();
        }
    }

    pub fn note_failure(&self, problem: Problem) {
        self.state.send_modify(|state| state.failure = Some(problem));
    }

    /// Extends the lease. If that is over, or its worker has panicked, it begins another.
    pub async fn serve_until(&mut self, end: LeaseEnd) {
        let Some(bucket) = self.bucket else {
            return self.note_failure(Problem::new(ProblemKind::NotFound, "The bucket is gone."));
        };
        self.state.send_if_modified(|state| state.failure.take().is_some());
        let engine: Option<LeasedEngine> = self.state.borrow().engine.clone();
        if engine.is_some_and(|engine| engine.is_serving() && engine.lease.extend(end)) {
            return;
        }
        // The last worker ends within a tick, and first notes the writes that are in doubt.
        self.running.wait().await;
        if !end.is_ahead() {
            return;
        }
        let lease = Arc::new(ClientLease::until(end));
        let (messages, worker) =
            new_worker(0, &self.calls, &self.journal, Some(Arc::clone(&lease)));
        self.running.spawn(worker);
        let shared = Arc::clone(&self.calls.shared);
        let engine = LeasedEngine { lease, bucket, shared, messages };
        self.state.send_modify(|state| state.engine = Some(engine));
    }
}
