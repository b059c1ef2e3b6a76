//! One thread's event loop: it gives its engine the time and what the sockets have, and does what
//! the engine asks.

use std::{
    io,
    net::Ipv4Addr,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::{Duration, Instant, SystemTime},
};

use futures::{FutureExt, future::BoxFuture};
use memdeck_dial::Stream;
use memdeck_gateway_core::{
    engine::{CommandJournal, Engine, RequestPause},
    messages::{ClientState, EngineCommand, EngineOutput, GatewayShared, Ingress, NewClient},
};
use memdeck_model::names::BucketId;
use tokio::{
    net::TcpStream,
    sync::{mpsc, oneshot},
    task::coop::unconstrained,
    time::sleep,
};
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::{
    control::ControlCalls,
    dial::{ConnectError, NodeStream, connect_to_node},
    lease::ClientLease,
    ring_clients::ClientRing,
    socket::{PolledSocket, ReadyList, SocketIo, Transport, WakeSource},
};

const CLIENT_READ_SIZE: usize = 64 << 10;
/// The least room for a read that continues a client's request.
const FURTHER_READ_SIZE: usize = 4 << 10;
const NODE_READ_SIZE: usize = 128 << 10;
const READS_PER_TURN: usize = 4;

pub enum WorkerMessage {
    Accept(Transport, NewClient),
    /// A swap has a token, which is dropped when it has drained.
    Command(EngineCommand, Option<TaskTrackerToken>),
    /// A client that another engine has given up.
    Attach(Transport, Box<ClientState>),
    /// Pauses the engine, and takes all its clients. It should be at rest.
    Detach(oneshot::Sender<Vec<(Transport, ClientState)>>),
    WithEngine(Box<dyn FnOnce(&mut Engine) + Send>),
    /// Only tests send it.
    Panic,
}

impl WorkerMessage {
    /// Has `stream` served as a connection to `bucket`, with no login. None if the gateway is full.
    pub fn accept_in_process(
        shared: &Arc<GatewayShared>,
        bucket: BucketId,
        stream: Box<dyn Stream>,
    ) -> Option<Self> {
        let (ingress, peer) = (Ingress::InProcess(bucket), Ipv4Addr::LOCALHOST.into());
        let client = NewClient { ingress, peer, login_by: Instant::now(), permit: shared.admit()? };
        Some(Self::Accept(Transport::Layered(stream), client))
    }
}

enum NodeSocket {
    Dialling(BoxFuture<'static, Result<NodeStream, ConnectError>>),
    Open(PolledSocket),
}

struct GatewayWorker {
    engine: Engine,
    calls: Arc<ControlCalls>,
    messages: mpsc::UnboundedSender<WorkerMessage>,
    ready: Arc<ReadyList>,
    /// Without it, tokio watches the plain clients too.
    ring: Option<ClientRing>,
    /// By the engine's numbers.
    clients: Vec<Option<PolledSocket>>,
    nodes: Vec<Option<NodeSocket>>,
    /// What all clients are read into, in turn.
    scratch: Vec<u8>,
    draining: Option<TaskTrackerToken>,
}

/// A worker that begins with the commands of `journal`, and the way to send it more. It serves until
/// it is told to stop, and has, or until the end of a routing client's `lease`.
pub fn new_worker(
    thread: usize,
    calls: &Arc<ControlCalls>,
    journal: &CommandJournal,
    lease: Option<Arc<ClientLease>>,
) -> (mpsc::UnboundedSender<WorkerMessage>, impl Future<Output = ()> + use<>) {
    let (messages, inbox) = mpsc::unbounded_channel();
    for command in journal.replay() {
        messages.send(WorkerMessage::Command(command, None)).ok();
    }
    (messages.clone(), run_worker(thread, Arc::clone(calls), lease, messages, inbox))
}

async fn run_worker(
    thread: usize,
    calls: Arc<ControlCalls>,
    lease: Option<Arc<ClientLease>>,
    messages: mpsc::UnboundedSender<WorkerMessage>,
    mut inbox: mpsc::UnboundedReceiver<WorkerMessage>,
) {
    let shared = Arc::clone(&calls.shared);
    let engine = Engine::new(shared, thread, rand::random(), Instant::now(), SystemTime::now());
    let (ready, clients, nodes, draining) = Default::default();
    let ring: Option<ClientRing> = open_ring(&calls, &ready);
    let scratch: Vec<u8> = Vec::with_capacity(CLIENT_READ_SIZE);
    let mut worker =
        GatewayWorker { engine, calls, messages, ready, ring, clients, nodes, scratch, draining };
    let mut sources: Vec<WakeSource> = vec![WakeSource::Messages, WakeSource::Clock];
    let (mail, clock) = (worker.ready.waker(sources[0]), worker.ready.waker(sources[1]));
    let mut timer = pin!(sleep(Duration::ZERO));

    // The loop shares out its time itself, and tokio's budget would cut a turn short.
    let serving = unconstrained(async {
        loop {
            if lease.as_ref().is_some_and(|lease| !lease.is_held()) {
                worker.engine.hand_over_samples();
                return worker.abandon();
            }
            worker.engine.set_time(Instant::now(), SystemTime::now());
            // Commands come first: a request that arrived after a snapshot is routed by it.
            while sources.contains(&WakeSource::Messages)
                && let Poll::Ready(Some(message)) = inbox.poll_recv(&mut Context::from_waker(&mail))
            {
                worker.handle(message);
            }
            sources.iter().for_each(|source| worker.wake(*source));
            worker.receive_from_ring();
            while sources.contains(&WakeSource::Clock)
                && timer.poll_unpin(&mut Context::from_waker(&clock)).is_ready()
            {
                worker.engine.tick();
                timer.as_mut().reset(worker.engine.next_tick().into());
            }
            worker.finish_turn();
            if worker.engine.has_stopped() {
                return worker.engine.hand_over_samples();
            }
            worker.ready.next(&mut sources).await;
        }
    });
    if let Err(panic) = AssertUnwindSafe(serving).catch_unwind().await {
        worker.abandon();
        resume_unwind(panic);
    }
}

fn open_ring(calls: &ControlCalls, ready: &Arc<ReadyList>) -> Option<ClientRing> {
    let open = || ClientRing::open(ready.waker(WakeSource::Ring));
    let opened = calls.uses_io_uring.load(Relaxed).then(open)?;
    if let Err(error) = &opened {
        tracing::warn!(%error, "A gateway thread does without io_uring");
        calls.uses_io_uring.store(false, Relaxed);
    }
    opened.ok()
}

fn slot<T>(all: &mut Vec<Option<T>>, index: usize) -> &mut Option<T> {
    if all.len() <= index {
        all.resize_with(index + 1, || None);
    }
    &mut all[index]
}

impl GatewayWorker {
    /// For a worker that ends with requests in flight.
    fn abandon(&mut self) {
        // After a panic its state may be broken, so this can fail too. It ends all the same.
        catch_unwind(AssertUnwindSafe(|| self.engine.fence_unanswered_writes())).ok();
        self.calls.new_writes.notify_one();
        self.calls.new_failures.notify_one();
        self.calls.new_changes.notify_one();
    }

    fn handle(&mut self, message: WorkerMessage) {
        match message {
            WorkerMessage::Accept(transport, client) => {
                let client: usize = self.engine.accept(client);
                self.attach_client(client, transport);
            }
            WorkerMessage::Command(command, draining) => {
                if matches!(command, EngineCommand::Stop) {
                    // What has reached a socket counts as in flight.
                    self.receive_from_ring();
                    for client in 0..self.clients.len() {
                        self.wake(WakeSource::Client(client));
                        self.read_client(client);
                    }
                }
                self.draining = draining.or(self.draining.take());
                self.engine.apply(command);
            }
            WorkerMessage::Attach(transport, state) => {
                let client: usize = self.engine.import_client(&state);
                self.attach_client(client, transport);
            }
            WorkerMessage::Detach(answer) => {
                self.engine.pause(RequestPause::All);
                let all = (0..self.clients.len()).filter_map(|client| self.detach_client(client));
                answer.send(all.collect()).ok();
            }
            WorkerMessage::WithEngine(work) => work(&mut self.engine),
            WorkerMessage::Panic => panic!("a test has ordered this thread to fail"),
        }
    }

    fn attach_client(&mut self, client: usize, transport: Transport) {
        let waker = self.ready.waker(WakeSource::Client(client));
        let socket: io::Result<SocketIo> = match (transport, &mut self.ring) {
            (Transport::Plain(fd), Some(ring)) => Ok(SocketIo::Ring(ring.attach(fd, client))),
            (Transport::Plain(fd), None) => TcpStream::from_std(fd.into()).map(SocketIo::Plain),
            (Transport::Layered(stream), _) => Ok(SocketIo::Layered(stream)),
        };
        if let Err(error) = &socket {
            tracing::warn!(%error, "The gateway cannot watch a connection");
            self.engine.client_closed(client);
        }
        *slot(&mut self.clients, client) = socket.ok().map(|io| PolledSocket::new(io, waker));
    }

    /// Takes a client's connection out of this worker, with the input that the engine has not been
    /// given. No write to it is under way.
    fn detach_client(&mut self, client: usize) -> Option<(Transport, ClientState)> {
        let socket: PolledSocket = self.clients.get_mut(client)?.take()?;
        let on_ring = self.ring.as_mut().zip(socket.as_ring_socket());
        let undelivered = on_ring.map_or(Some(Vec::new()), |(ring, socket)| ring.detach(socket));
        // The engine gives the client up even if its socket is lost, or it would keep its permit.
        let mut state: ClientState = self.engine.export_client(client)?;
        state.input.extend(undelivered?);
        Some((socket.detach()?, state))
    }

    fn close_client(&mut self, client: usize) {
        let socket: Option<PolledSocket> = self.clients[client].take();
        let on_ring = socket.as_ref().and_then(PolledSocket::as_ring_socket);
        if let (Some(ring), Some(socket)) = (&mut self.ring, on_ring) {
            ring.abandon(socket);
        }
    }

    fn receive_from_ring(&mut self) {
        if let Some(ring) = &mut self.ring {
            ring.receive(&mut self.engine, &mut self.clients);
        }
    }

    /// Call it after a read, which may have left the waiting to the ring.
    fn list_for_ring(&mut self, client: usize) {
        let socket = self.clients[client].as_mut().and_then(PolledSocket::on_ring);
        if let (Some(ring), Some(socket)) = (&mut self.ring, socket) {
            ring.list(socket);
        }
    }

    /// Does all that the engine asks. What the ring has sent may let it ask for more.
    fn finish_turn(&mut self) {
        loop {
            while let Some(output) = self.engine.poll() {
                self.perform(output);
            }
            let Self { ring, engine, clients, .. } = self;
            if !ring.as_mut().is_some_and(|ring| ring.submit(engine, clients)) {
                return;
            }
        }
    }

    fn wake(&mut self, source: WakeSource) {
        match source {
            WakeSource::Client(client) => {
                if let Some(socket) = &mut self.clients[client] {
                    socket.is_readable = true;
                    self.engine.wake_client(client);
                }
            }
            WakeSource::Link(link) => self.read_node(link),
            WakeSource::Messages | WakeSource::Clock | WakeSource::Ring => {}
        }
    }

    fn perform(&mut self, output: EngineOutput) {
        use EngineOutput::*;
        match output {
            ReadClient(client) => {
                self.read_client(client);
                self.list_for_ring(client);
            }
            WriteClient(client) => {
                let Some(socket) = &mut self.clients[client] else { return };
                if let (Some(ring), Some(socket)) = (&mut self.ring, socket.on_ring()) {
                    ring.write(socket, &mut self.engine);
                    if ring.has_much_to_send() {
                        ring.submit(&mut self.engine, &mut self.clients);
                    }
                    return;
                }
                match socket.write(self.engine.client_output(client)) {
                    Ok((length, is_flushed)) => {
                        self.engine.client_written(client, length, is_flushed)
                    }
                    Err(_) => self.engine.client_closed(client),
                }
            }
            WakeClient(client) => self.clients[client].iter().for_each(PolledSocket::wake),
            ShutDownClient(client) => {
                self.linger(client);
                self.list_for_ring(client);
            }
            CloseClient(client) => self.close_client(client),
            Dial(link, node) => {
                let limit: Duration = self.calls.shared.settings.limits.node_timeout;
                let dial = async move { connect_to_node(&node, limit).await };
                *slot(&mut self.nodes, link) = Some(NodeSocket::Dialling(dial.boxed()));
                self.ready.waker(WakeSource::Link(link)).wake();
            }
            WriteNode(link) => {
                let Some(NodeSocket::Open(socket)) = &mut self.nodes[link] else { return };
                match socket.write(self.engine.node_output(link)) {
                    Ok((length, is_flushed)) => self.engine.node_written(link, length, is_flushed),
                    Err(error) => self.engine.node_closed(link, &error.to_string()),
                }
            }
            HangUp(link) => *slot(&mut self.nodes, link) = None,
            Drained => self.draining = None,
            FenceWrites => self.calls.new_writes.notify_one(),
            FenceNodes => self.calls.new_failures.notify_one(),
            PublishChanges => self.calls.new_changes.notify_one(),
            Sweep(bucket) => self.calls.sweep(bucket),
            Flush(to, job) => {
                self.answer(self.calls.flush(job).map(move |it| EngineCommand::Flushed(to, it)));
            }
            Dump(to, request) => {
                self.answer(self.calls.dump(request).map(move |it| EngineCommand::Reply(to, it)));
            }
            Changes(to, bucket, cursor) => {
                let reply = self.calls.subscriptions.reply(bucket, &cursor);
                self.answer(reply.map(move |it| EngineCommand::Reply(to, it.into_bytes())));
            }
        }
    }

    /// Gives the engine `command` once it is known.
    fn answer(&self, command: impl Future<Output = EngineCommand> + Send + 'static) {
        let messages = self.messages.clone();
        tokio::spawn(command.map(move |it| drop(messages.send(WorkerMessage::Command(it, None)))));
    }

    fn read_client(&mut self, client: usize) {
        let Some(socket) = self.clients[client].as_mut().filter(|it| it.is_readable) else {
            return;
        };
        for _ in 0..READS_PER_TURN {
            self.scratch.clear();
            let Some(buffer) = self.engine.client_buffer(client, &mut self.scratch) else { return };
            buffer.reserve(FURTHER_READ_SIZE);
            match socket.read(buffer) {
                Poll::Pending => return socket.is_readable = false,
                Poll::Ready(Ok(0) | Err(_)) => {
                    socket.is_readable = false;
                    return self.engine.client_ended(client);
                }
                Poll::Ready(Ok(_)) => self.engine.client_received(client, &self.scratch),
            }
        }
        socket.wake();
    }

    fn linger(&mut self, client: usize) {
        let Some(socket) = &mut self.clients[client] else { return };
        if !socket.is_shut_down {
            socket.is_shut_down = socket.shut_down().is_ready();
            if !socket.is_shut_down {
                return;
            } else if !socket.is_readable {
                return self.engine.client_closed(client);
            }
        }
        self.scratch.clear();
        match socket.read(&mut self.scratch) {
            Poll::Pending => {}
            Poll::Ready(Ok(0) | Err(_)) => self.engine.client_closed(client),
            Poll::Ready(Ok(_)) => socket.wake(),
        }
    }

    /// Finishes dialling, and reads replies.
    fn read_node(&mut self, link: usize) {
        if let Some(NodeSocket::Dialling(dial)) = &mut self.nodes[link] {
            let waker = self.ready.waker(WakeSource::Link(link));
            let Poll::Ready(dialled) = dial.poll_unpin(&mut Context::from_waker(&waker)) else {
                return;
            };
            self.nodes[link] = None;
            match dialled {
                Ok(NodeStream { stream, incarnation }) => {
                    let socket = PolledSocket::new(SocketIo::Layered(stream), waker);
                    self.nodes[link] = Some(NodeSocket::Open(socket));
                    self.engine.node_connected(link, incarnation);
                }
                Err(error) => self.engine.dial_failed(link, &error.to_string()),
            }
        }
        let Some(NodeSocket::Open(socket)) = &mut self.nodes[link] else { return };
        for _ in 0..READS_PER_TURN {
            let Some(buffer) = self.engine.node_buffer(link) else { return };
            buffer.reserve(NODE_READ_SIZE);
            let Poll::Ready(read) = socket.read(buffer) else { return };
            match read {
                Ok(0) => return self.engine.node_closed(link, "It closed the connection."),
                Err(error) => return self.engine.node_closed(link, &error.to_string()),
                Ok(_) => self.engine.node_received(link, |client, parts| {
                    self.clients[client].as_mut().map_or(0, |socket| socket.offer(parts))
                }),
            }
        }
        socket.wake();
    }
}
