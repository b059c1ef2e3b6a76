//! The old process' side of a handover.

use std::{
    io,
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use memdeck_gateway_core::{
    engine::{Engine, HEARTBEAT_LIMIT, HandoverObstacle, RequestPause},
    lock,
    messages::{FollowerState, SavedUsage},
    routing::Routes,
};
use memdeck_model::link::{FOLLOW_WAIT, Position};
use tokio::{
    net::UnixListener,
    sync::{Mutex, MutexGuard, oneshot, watch},
    time::{sleep, timeout},
};

use super::{
    relay::{DetachedClient, RelayTasks, TlsRelays},
    wire::{FORMAT, HandoverMessage, HandoverPeer, short_path, unexpected, within},
};
use crate::{
    acceptor::{ACCEPT_PAUSE, AcceptState, Acceptor},
    config::HandoverConfig,
    control::ControlApi,
    listener_table::ListenerTable,
    pool::WorkerPool,
    worker::WorkerMessage,
};

/// For the new process to start its threads. Clients are served meanwhile.
const START_LIMIT: Duration = Duration::from_secs(10);
/// For a release, and for calls to the control server and writes in doubt to end. Other requests are served meanwhile.
const CALLS_LIMIT: Duration = Duration::from_secs(5);
/// For requests in flight to end, and then for the new process to prepare. All clients wait.
const REST_LIMIT: Duration = Duration::from_secs(3);
const PREPARE_LIMIT: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(1);
/// Between two searches for clients that have finished their handshakes since the handover.
const LATE_RECHECK: Duration = Duration::from_millis(5);
const UNRELEASED: &str = "the control server has not released the last snapshot";

/// A gateway that cannot be replaced in this way serves all the same.
pub fn listen_for_successors(
    config: &HandoverConfig,
    table: &ListenerTable,
) -> Option<Arc<UnixListener>> {
    let opened =
        short_path(&config.socket).and_then(|(path, _folder)| table.unix("handover", &path, 0o600));
    let path = config.socket.display();
    opened.inspect_err(|error| tracing::warn!(%error, %path, "No process can take over")).ok()
}

pub struct HandoverServer<'a, C> {
    pub listener: Arc<UnixListener>,
    pub config: HandoverConfig,
    pub acceptor: Arc<Acceptor>,
    pub control: &'a C,
    /// Those that are acknowledged.
    pub routes: watch::Receiver<Arc<Routes>>,
    /// While this is held, no answer of the control server is acted on.
    pub follow_gate: Arc<Mutex<()>>,
}

impl<C: ControlApi> HandoverServer<'_, C> {
    /// Waits for a new process that is ready to start.
    pub async fn next_successor(&self) -> (HandoverPeer, Option<i32>) {
        loop {
            let Ok((stream, _)) = self.listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let peer = HandoverPeer(stream);
            match within(START_LIMIT, "the new process did not start", self.greet(&peer)).await {
                Ok(pid) => return (peer, pid),
                Err(error) => give_up(&peer, &error).await,
            }
        }
    }

    async fn greet(&self, peer: &HandoverPeer) -> io::Result<Option<i32>> {
        let pid: Option<i32> = peer.check_user()?;
        let (HandoverMessage::Hello { version, .. }, _) = peer.receive().await? else {
            return Err(unexpected());
        };
        tracing::info!(pid, version, "A new process asks to take over");
        let welcome =
            HandoverMessage::Welcome { format: FORMAT, pid: std::process::id().cast_signed() };
        peer.send(&welcome, Some(self.config.lock.as_fd())).await?;
        peer.expect(HandoverMessage::Start).await?;
        match lock(&self.acceptor.pool.calls.status.load).draining {
            true => Err(io::Error::other("the running gateway is stopping")),
            false => Ok(pid),
        }
    }

    /// None if this process serves on. Otherwise the follow loop must not be polled again.
    pub async fn hand_over(&self, peer: HandoverPeer) -> Option<TlsRelays> {
        let (acceptor, pool) = (&self.acceptor, &self.acceptor.pool);
        let mut clients: Vec<DetachedClient> = Vec::new();
        if let Err(error) = self.try_to_hand_over(&peer, &mut clients).await {
            clients.into_iter().for_each(|client| client.put_back(pool));
            ask_engines(pool, |engine| engine.pause(RequestPause::None)).await;
            acceptor.state.send_replace(AcceptState::Open);
            give_up(&peer, &error).await;
            return None;
        }
        tracing::info!(clients = clients.len(), "The gateway has handed over");
        acceptor.state.send_replace(AcceptState::Foreign);
        pool.stopping.cancel();
        let (tasks, end) = Default::default();
        let relays = RelayTasks { pool: Arc::clone(pool), tasks, end };
        clients.into_iter().for_each(|client| relays.release(client));
        let late = send_late_clients(Arc::clone(acceptor), peer, relays.clone());
        relays.tasks.spawn(relays.end.clone().run_until_cancelled_owned(late));
        Some(TlsRelays::new(relays))
    }

    async fn try_to_hand_over(
        &self,
        peer: &HandoverPeer,
        clients: &mut Vec<DetachedClient>,
    ) -> io::Result<()> {
        let pool: &WorkerPool = &self.acceptor.pool;
        drop(within(CALLS_LIMIT, UNRELEASED, self.hold_released_snapshot()).await?);
        // A subscriber's call takes a beat, and need not keep everybody waiting.
        await_rest(pool, RequestPause::ControlCalls, CALLS_LIMIT).await?;
        self.acceptor.state.send_replace(AcceptState::Paused);
        // Requests in flight may wait for a release, so the follow loop stops after them.
        await_rest(pool, RequestPause::All, REST_LIMIT).await?;
        let _gate = within(REST_LIMIT, UNRELEASED, self.hold_released_snapshot()).await?;
        clients.extend(detach_all(pool).await);

        let transfer = async {
            for (name, listener) in self.acceptor.table.all() {
                peer.send(&HandoverMessage::Listener(name), Some(listener.as_fd())).await?;
            }
            for client in clients {
                client.send(peer).await?;
            }
            peer.send(&HandoverMessage::State(self.state()), None).await?;
            peer.expect(HandoverMessage::Prepared).await
        };
        tokio::select! {
            done = within(PREPARE_LIMIT, "the new process was not prepared", transfer) => done?,
            () = self.keep_contact() => {}
        }
        // The peer has read all else, so this does not wait, and fails only if that has gone.
        peer.send(&HandoverMessage::Commit, None).await
    }

    /// Stops the follow loop, at a moment when its snapshot is released.
    async fn hold_released_snapshot(&self) -> io::Result<MutexGuard<'_, ()>> {
        loop {
            let gate = self.follow_gate.lock().await;
            let waiting = ask_engines(&self.acceptor.pool, |engine| engine.awaits_release()).await;
            if !waiting.contains(&true) {
                return Ok(gate);
            }
            drop(gate);
            sleep(RECHECK).await;
        }
    }

    fn state(&self) -> FollowerState {
        let (calls, routes) = (&self.acceptor.pool.calls, Arc::clone(&self.routes.borrow()));
        let contact: Option<Instant> = lock(&calls.status.last_call).contact;
        FollowerState {
            installation: routes.installation.clone(),
            version: routes.version,
            is_in_contact: calls.shared.is_in_contact(Instant::now()),
            contact_ms_ago: contact.map(|at| at.elapsed().as_millis() as u64),
            usage: SavedUsage::of(&routes),
            writes_in_doubt: calls.shared.fences.pending_writes(),
        }
    }

    /// Never returns. Whichever process goes on does so with this snapshot, so the control server
    /// must release no later one meanwhile.
    async fn keep_contact(&self) {
        let position: Position = lock(&self.acceptor.pool.calls.status.last_call).position.clone();
        loop {
            sleep(FOLLOW_WAIT / 2).await;
            timeout(HEARTBEAT_LIMIT, self.control.follow(position.clone())).await.ok();
        }
    }
}

async fn give_up(peer: &HandoverPeer, error: &io::Error) {
    tracing::warn!(%error, "A takeover has failed, and this process serves on");
    peer.refuse(error.to_string()).await;
}

/// A worker that is waiting to restart has no engine, and gives no answer.
async fn ask_engines<T: Send + 'static>(
    pool: &WorkerPool,
    ask: impl Fn(&mut Engine) -> T + Copy + Send + 'static,
) -> Vec<T> {
    let answers = pool.workers.iter().map(|worker| {
        let (answer, answered) = oneshot::channel();
        let work = move |engine: &mut Engine| drop(answer.send(ask(engine)));
        worker.messages.send(WorkerMessage::WithEngine(Box::new(work))).ok();
        answered
    });
    join_all(answers).await.into_iter().flatten().collect()
}

/// Begins `pause`, and waits for the end of what it keeps from being renewed.
async fn await_rest(pool: &WorkerPool, pause: RequestPause, limit: Duration) -> io::Result<()> {
    let deadline: Instant = Instant::now() + limit;
    loop {
        let ask = move |engine: &mut Engine| {
            engine.pause(pause);
            engine.handover_obstacle()
        };
        let reason: &str = match ask_engines(pool, ask).await.into_iter().flatten().max() {
            None => return Ok(()),
            Some(HandoverObstacle::Requests) if pause != RequestPause::All => return Ok(()),
            Some(HandoverObstacle::Requests) => "requests in flight have not ended",
            Some(HandoverObstacle::ControlCall) => {
                "a client's request waits for the control server"
            }
            Some(HandoverObstacle::WriteInDoubt) => {
                "a node has yet to answer writes that timed out"
            }
        };
        if Instant::now() >= deadline {
            return Err(io::Error::other(format!("{reason}. Try again")));
        }
        sleep(RECHECK).await;
    }
}

async fn detach_all(pool: &WorkerPool) -> Vec<DetachedClient> {
    let answers = pool.workers.iter().map(|worker| {
        let (answer, answered) = oneshot::channel();
        worker.messages.send(WorkerMessage::Detach(answer)).ok();
        answered
    });
    let of_workers = join_all(answers).await.into_iter().enumerate().flat_map(|(worker, all)| {
        let detached = all.unwrap_or_default().into_iter();
        detached.map(move |(transport, state)| DetachedClient::new(worker, transport, state))
    });
    of_workers.collect()
}

/// Clients that were still shaking hands reach the paused engines later, and follow the others.
async fn send_late_clients(acceptor: Arc<Acceptor>, peer: HandoverPeer, relays: RelayTasks) {
    loop {
        let is_last: bool = acceptor.arrivals.is_empty();
        for mut client in detach_all(&acceptor.pool).await {
            if let Ok(Ok(())) = timeout(PREPARE_LIMIT, client.send(&peer)).await {
                relays.release(client);
            } else {
                return tracing::warn!("The new process takes no more clients");
            }
        }
        if is_last {
            return;
        }
        sleep(LATE_RECHECK).await;
    }
}
