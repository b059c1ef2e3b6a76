//! Carries out the steps of the snapshot protocol: calls, files, ports and commands to the workers.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::future::OptionFuture;
use memdeck_gateway_core::{
    engine::{BRIEF_CALL, FollowError, FollowStep, HEARTBEAT_LIMIT, SAVE_WAIT, SnapshotFollower},
    lock,
    messages::{FollowerState, GatewayShared, SavedUsage},
    routing::Routes,
};
use memdeck_model::link::{FOLLOW_WAIT, Position};
use tokio::{
    sync::{Mutex as AsyncMutex, watch},
    task::{JoinHandle, spawn_blocking},
    time::{sleep, timeout},
};

use crate::{
    config::GatewayConfig,
    control::{ControlApi, sign_off},
    listeners::Listeners,
    pings::NodePings,
    pool::WorkerPool,
    snapshot_file::SnapshotFile,
    usage_file,
};

/// How often ports that would not open and the certificate's files are tried again.
const UPKEEP: Duration = Duration::from_millis(900);

pub struct FollowLoop {
    /// It holds this except while it waits for news, so whoever takes it keeps the routes and the
    /// snapshot file as they are.
    pub gate: Arc<AsyncMutex<()>>,
    follower: SnapshotFollower,
    pool: Arc<WorkerPool>,
    listeners: Listeners,
    pings: NodePings,
    /// The routes that `pings` follows.
    pinged: Arc<Routes>,
    file: Option<Arc<Mutex<SnapshotFile>>>,
    /// The routes that are acknowledged.
    routes: watch::Sender<Arc<Routes>>,
}

impl FollowLoop {
    pub fn new(
        config: GatewayConfig,
        pool: Arc<WorkerPool>,
        listeners: Listeners,
        routes: watch::Sender<Arc<Routes>>,
    ) -> Self {
        let (file, shared) = (config.snapshot_file, Arc::clone(&pool.calls.shared));
        let usage: SavedUsage = file.as_deref().map(usage_file::load).unwrap_or_default();
        let follower = SnapshotFollower::new(shared, config.identity, None, usage);
        let file = file.map(|path| Arc::new(Mutex::new(SnapshotFile::new(path))));
        Self {
            gate: Arc::default(),
            follower,
            pool,
            listeners,
            pings: NodePings::default(),
            pinged: Arc::default(),
            file,
            routes,
        }
    }

    /// Puts the snapshot of the process that this one replaces in force. False if the file does not
    /// hold that one.
    pub async fn resume(&mut self, mut from: FollowerState) -> bool {
        self.pool.calls.shared.fences.inherit(std::mem::take(&mut from.writes_in_doubt));
        if from.version == 0 {
            return true;
        }
        let (wanted, saved) =
            ((from.installation.clone(), from.version), self.on_file(|file| file.load()));
        self.follower.restart(saved.await.ok().flatten());
        self.follower.resume(from, Instant::now());
        loop {
            match self.follower.next_step() {
                FollowStep::Send(command) => self.pool.broadcast(&command),
                FollowStep::Settle(routes) => self.settle(&routes, None).await,
                FollowStep::Acknowledged(routes) => _ = self.routes.send_replace(routes),
                _ => break,
            }
        }
        self.listeners.serve_shared_port();
        self.pool.calls.status.note_call(&self.follower.position(), self.follower.last_contact());
        let routes = self.routes.borrow();
        (routes.installation.clone(), routes.version) == wanted
    }

    /// Never returns. After a panic it is run again.
    pub async fn run(&mut self, control: &impl ControlApi) {
        let gate: Arc<AsyncMutex<()>> = Arc::clone(&self.gate);
        let mut turn = gate.lock().await;
        self.pool.draining.wait().await;
        let is_starting: bool = !self.routes.borrow().is_known();
        let saved = OptionFuture::from(is_starting.then(|| self.on_file(|file| file.load())));
        self.follower.restart(saved.await.and_then(Result::ok).flatten());
        let (mut last_upkeep, mut saving) = (Instant::now(), None);
        loop {
            match self.follower.next_step() {
                FollowStep::Call(limit) => {
                    if last_upkeep.elapsed() >= UPKEEP {
                        last_upkeep = Instant::now();
                        let routes = Arc::clone(&self.routes.borrow());
                        self.follower.problems.ports = self.listeners.update(&routes).await;
                        self.follower.problems.certificate =
                            self.listeners.reload_certificate().await;
                    }
                    self.follower.problems.restart =
                        self.pool.calls.restarts.problem(Instant::now());
                    let position: Position = self.follower.call(Instant::now());
                    self.pool.calls.status.note_call(&position, self.follower.last_contact());
                    drop(turn);
                    let call = control.follow(position);
                    let answer = match timeout(limit, call).await {
                        Ok(answer) => answer.map_err(|error| FollowError::Failed(error.message)),
                        Err(_) => Err(FollowError::TimedOut),
                    };
                    turn = gate.lock().await;
                    self.follower.answered(answer, Instant::now());
                }
                FollowStep::Sleep(pause) => {
                    drop(turn);
                    sleep(pause).await;
                    turn = gate.lock().await;
                }
                FollowStep::Send(command) => self.pool.broadcast(&command),
                FollowStep::Save(snapshot) => {
                    let mut task = self.on_file(move |file| file.save(snapshot).err());
                    match timeout(SAVE_WAIT, &mut task).await {
                        Ok(failure) => self.follower.problems.file = failure.ok().flatten(),
                        Err(_) => saving = Some(task),
                    }
                }
                FollowStep::Settle(routes) => {
                    let (shared, position) =
                        (Arc::clone(&self.pool.calls.shared), self.follower.position());
                    tokio::select! {
                        () = self.settle(&routes, saving.take()) => {}
                        () = send_heartbeats(control, &shared, position) => {}
                    }
                }
                FollowStep::Acknowledged(routes) => {
                    self.listeners.serve_shared_port();
                    self.routes.send_replace(routes);
                }
                FollowStep::MarkReleased => _ = self.on_file(SnapshotFile::mark_released).await,
                FollowStep::AcceptClients => self.listeners.serve_shared_port(),
            }
        }
    }

    async fn settle(&mut self, routes: &Arc<Routes>, saving: Option<JoinHandle<Option<String>>>) {
        if !routes.has_nodes_of(&self.pinged) {
            self.pings.update(routes);
        }
        self.pinged = Arc::clone(routes);
        self.follower.problems.ports = self.listeners.update(routes).await;
        if let Some(saving) = saving {
            self.follower.problems.file = saving.await.ok().flatten();
        }
        self.pool.draining.wait().await;
    }

    /// Does `work` on the snapshot file, if there is one, away from the runtime's threads.
    fn on_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut SnapshotFile) -> Option<T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let file = self.file.clone();
        spawn_blocking(move || work(&mut lock(&*file?)))
    }

    /// Tells the control server to wait for this gateway no longer, and compacts the snapshot file.
    pub async fn leave(self, control: &impl ControlApi) {
        sign_off(control, self.follower.position()).await;
        if let Ok(Ok(Some(problem))) =
            timeout(BRIEF_CALL, self.on_file(|it| it.compact().err())).await
        {
            tracing::warn!("{problem}");
        }
    }
}

/// Never returns.
async fn send_heartbeats(control: &impl ControlApi, shared: &GatewayShared, position: Position) {
    loop {
        sleep(FOLLOW_WAIT).await;
        if let Ok(Ok(_)) = timeout(HEARTBEAT_LIMIT, control.follow(position.clone())).await {
            shared.note_contact(Instant::now());
        }
    }
}
