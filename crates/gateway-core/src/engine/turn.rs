//! One thread's engine, as its runtime sees it.
//!
//! In each turn the runtime gives the time, the commands, what nodes have sent, the clients that
//! are ready and a tick if one is due. Then it acts on each output of [`Engine::poll`]. The engine
//! has it read from every client that is ready, and then write once to each node and once to each
//! client. System calls are most of a proxy's cost, and this way the busier it gets, the more
//! requests share each.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use memdeck_protocol::{decoder::KeyBuffer, node::MalformedReply, request::Style};

use super::{
    budget::MemoryBudget,
    client::{ClientConn, ClientPhase, ClientTable},
    context::Context,
    dispatcher::Dispatcher,
    link::NodeLink,
    link_events::TICK,
    session::ClientSession,
};
use crate::{
    messages::{EngineCommand, EngineOutput, GatewayShared, NewClient},
    routing::Incarnation,
};

/// The least time between two searches of all clients for deadlines.
const REVIEW_PAUSE: Duration = Duration::from_millis(200);
/// A tick that is no later than this keeps the beat.
const TICK_SLACK: Duration = Duration::from_millis(5);
/// How long requests in flight may delay a stop.
const STOP_LIMIT: Duration = Duration::from_secs(5);

pub struct Engine {
    pub(super) cx: Context,
    pub(super) clients: ClientTable,
    budget: MemoryBudget,
    key: KeyBuffer,
    next_tick: Instant,
    last_review: Instant,
    serve_until: Option<Instant>,
    /// Whether the control server has said of some bucket that it can expect no sweep.
    has_stalled_sweeps: bool,
}

impl Engine {
    pub fn new(
        shared: Arc<GatewayShared>,
        thread: usize,
        seed: u64,
        now: Instant,
        wall: SystemTime,
    ) -> Self {
        Self {
            budget: MemoryBudget::new(Arc::clone(&shared), thread),
            serve_until: shared.settings.stop_after.map(|_| now),
            cx: Context::new(shared, thread, seed, now, wall),
            clients: ClientTable::default(),
            key: [0; _],
            next_tick: now,
            last_review: now,
            has_stalled_sweeps: false,
        }
    }

    /// Begins a turn.
    pub fn set_time(&mut self, now: Instant, wall: SystemTime) {
        let cx = &mut self.cx;
        (cx.now, cx.time, cx.router.wall) = (now, cx.time.max(wall), wall);
        cx.micros = cx.uptime().as_micros() as u32;
        cx.out_of_contact = self.serve_until.is_some_and(|end| end <= now);
    }

    pub fn apply(&mut self, command: EngineCommand) {
        let cx = &mut self.cx;
        match command {
            EngineCommand::Swap(routes) => {
                cx.coalescer.send_all(&mut cx.router, cx.micros);
                let changed = routes.changes_since(&cx.router.routes);
                let mut changed = changed.into_iter().filter_map(|(_, new)| new);
                let may_be_stalled: bool = self.has_stalled_sweeps
                    || changed.any(|bucket| bucket.metrics.headroom.is_stalled());
                cx.router.swap(routes, cx.now);
                self.clients.visit(|client| {
                    let revoked = !client.session.renew(&cx.router.routes);
                    if revoked {
                        client.close();
                    }
                    client.check_deadlines(cx) || revoked
                });
                if may_be_stalled {
                    self.note_usage();
                }
            }
            EngineCommand::Release(version) => {
                cx.router.transition.release(version);
                cx.replicator.held.wake();
                self.unpark();
            }
            EngineCommand::ServeUntil(end) => {
                self.serve_until = end;
                cx.out_of_contact = end.is_some_and(|end| end <= cx.now);
            }
            EngineCommand::UsageChanged => {
                self.note_usage();
                self.unpark();
            }
            EngineCommand::Flushed(to, outcome) => {
                if let Some(client) = self.clients.activate(to.client) {
                    client.finish_flush(to, outcome, cx);
                }
            }
            EngineCommand::Reply(to, reply) => {
                if let Some(client) = self.clients.activate(to.client) {
                    client.is_deferred = false;
                    client.replies.fill(to.ticket, &mut cx.pool, |out| out.extend(reply));
                }
            }
            EngineCommand::Stop => {
                cx.stop_by.get_or_insert(cx.now + STOP_LIMIT);
                self.clients.visit(|_| true);
            }
        }
    }

    pub fn next_tick(&self) -> Instant {
        self.next_tick
    }

    /// Call it after giving what nodes have sent, so that a reply that has arrived does not time
    /// out.
    pub fn tick(&mut self) {
        let now = self.cx.now;
        self.next_tick =
            if now <= self.next_tick + TICK_SLACK { self.next_tick } else { now } + TICK;
        let (router, mut to) = self.cx.split(&mut self.clients);
        router.links.iter_mut().for_each(|(_, link)| link.tick(&mut to));
        to.replicator.held.wake();
        router.restart_hold.lapse(now);
        if !router.is_draining {
            router.transition.lapse(now);
        }
        self.hand_over_samples();
        self.cx.is_unswept = self.has_stalled_sweeps || !self.cx.shared.is_in_contact(now);
        self.budget.review(&mut self.clients, now);
        self.unpark();
        for index in self.cx.corked.drain(..) {
            if let Some(client) = self.clients.activate(index) {
                client.listed.corked = false;
                client.replies.uncork();
            }
        }
        if now >= self.last_review + REVIEW_PAUSE
            && self.cx.next_review.take_if(|review| *review <= now).is_some()
        {
            self.last_review = now;
            self.clients.visit(|client| client.check_deadlines(&mut self.cx));
        }
    }

    /// The next thing for the runtime to do, before it asks again. None ends the turn.
    ///
    /// Nodes are written to before clients, so that they work while the clients' writes are made.
    pub fn poll(&mut self) -> Option<EngineOutput> {
        let (cx, clients) = (&mut self.cx, &mut self.clients);
        loop {
            if let Some(output) = cx.outputs.pop_front() {
                return Some(output);
            } else if cx.replicator.has_work() {
                let (time, (router, mut to)) = (cx.unix_time(), cx.split(clients));
                to.replicator.advance(router, time.cast_unsigned(), &mut to.writer);
            } else if let Some(client) = clients.next_to_serve() {
                client.take_requests(&[], cx, &mut self.key);
                if client.wants_input() {
                    return Some(EngineOutput::ReadClient(client.index));
                }
            } else if cx.coalescer.has_work() {
                cx.send_due_trips(clients);
            } else if let Some(link) = cx.router.next_to_write() {
                if link.is_open() {
                    return Some(EngineOutput::WriteNode(link.index));
                } else if !link.in_flight.unsent.is_empty() {
                    link.connect(cx.now, &mut cx.outputs);
                }
            } else if let Some(client) = clients.next_to_write() {
                let index: usize = client.index;
                if client.prepare_write(cx) {
                    return Some(EngineOutput::WriteClient(index));
                }
                self.budget.charge(client);
                if !client.is_open() && client.replies.all_answered() {
                    self.budget.remove(&clients.all.remove(index));
                }
            } else if !self.budget.enforce(clients, cx.now) && !cx.fan_out_more(clients) {
                if cx.router.is_draining && !cx.replicator.predates(cx.router.generation) {
                    cx.router.finish_draining(&mut cx.outputs);
                }
                return cx.outputs.pop_front();
            }
        }
    }

    pub fn has_stopped(&self) -> bool {
        let is_idle = || self.clients.all.is_empty() && self.cx.replicator.is_idle();
        self.cx.stop_by.is_some_and(|limit| is_idle() || self.cx.now >= limit)
    }

    /// Each tick does it. Call it once more after a stop.
    pub fn hand_over_samples(&mut self) {
        let unix_time: Duration = self.cx.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let clock: (u32, i64) = (self.cx.micros, unix_time.as_micros() as i64);
        self.cx.sampler.hand_over(&self.cx.shared.metrics.samples, clock);
    }

    /// For an engine that has panicked: the nodes may yet apply its writes, after their clients
    /// have written again elsewhere. It gives no [`EngineOutput::FenceWrites`], as it is not polled
    /// again.
    pub fn fence_unanswered_writes(&mut self) {
        let (router, mut to) = self.cx.split(&mut self.clients);
        router.links.iter_mut().for_each(|(_, link)| link.hang_up(&mut to));
        to.replicator.held.review(router, &mut to.writer);
    }

    fn note_usage(&mut self) {
        let mut buckets = self.cx.router.routes.buckets.values();
        self.has_stalled_sweeps = buckets.any(|bucket| bucket.metrics.headroom.is_stalled());
    }

    fn unpark(&mut self) {
        for index in self.cx.parked.drain(..) {
            if let Some(client) = self.clients.activate(index) {
                client.listed.parked = false;
            }
        }
    }
}

/// Clients' connections.
impl Engine {
    /// Gives the client's number.
    pub fn accept(&mut self, new: NewClient) -> usize {
        let (cx, index) = (&mut self.cx, self.clients.all.vacant_key());
        let session = ClientSession::open(&cx.router.routes, &new, cx.thread);
        let mut client = ClientConn::new(index, session, new.permit, cx.now);
        if let Some(refusal) = client.session.refusal() {
            // No request asked for this line, so any later reply would be out of step.
            client.refuse(Style::LINE, refusal, &mut cx.pool);
            client.end();
        }
        client.check_deadlines(cx);
        self.clients.all.insert(client);
        self.clients.activate(index);
        index
    }

    /// Its socket may have input, or room.
    #[inline]
    pub fn wake_client(&mut self, client: usize) {
        self.clients.activate(client);
    }

    /// Where to read to: behind its unfinished request, which spares a copy, or else to `scratch`.
    /// None while it may send no more.
    #[inline]
    pub fn client_buffer<'a>(
        &'a mut self,
        client: usize,
        scratch: &'a mut Vec<u8>,
    ) -> Option<&'a mut Vec<u8>> {
        let client = self.clients.all.get_mut(client).filter(|client| client.wants_input())?;
        Some(if client.input.is_empty() { scratch } else { client.input.back() })
    }

    /// Serves what the client has sent: `bytes`, and what has been read behind its unfinished
    /// request.
    pub fn client_received(&mut self, client: usize, bytes: &[u8]) {
        let client = self.clients.list_to_write(client);
        if let Some(client) = client.filter(|client| client.phase == ClientPhase::Serving) {
            client.active_at = self.cx.now;
            client.take_requests(bytes, &mut self.cx, &mut self.key);
        }
    }

    /// It sends no more, and may still read.
    pub fn client_ended(&mut self, client: usize) {
        self.clients.list_to_write(client).into_iter().for_each(ClientConn::end);
    }

    pub fn client_closed(&mut self, client: usize) {
        self.clients.activate(client).into_iter().for_each(ClientConn::close);
    }

    #[inline]
    pub fn client_output(&self, client: usize) -> &[u8] {
        self.clients.all.get(client).map_or(&[], |client| client.replies.output.bytes())
    }

    /// `length` bytes of its output are gone. It `is_flushed` if all are on their way.
    pub fn client_written(&mut self, client: usize, length: usize, is_flushed: bool) {
        if let Some(client) = self.clients.all.get_mut(client) {
            client.written(length, is_flushed, &mut self.cx);
            self.budget.charge(client);
        }
    }
}

/// Nodes' connections.
impl Engine {
    pub fn node_connected(&mut self, link: usize, incarnation: Option<Incarnation>) {
        self.on_link(link, |link, to| link.connected(incarnation, to));
    }

    pub fn dial_failed(&mut self, link: usize, reason: &str) {
        self.on_link(link, |link, to| link.dial_failed(reason, to));
    }

    pub fn node_closed(&mut self, link: usize, reason: &str) {
        self.on_link(link, |link, to| link.lose(reason, to));
    }

    /// Call it when the link's socket may have input, or room. It gives where to append the input,
    /// or none if the link is not open.
    pub fn node_buffer(&mut self, link: usize) -> Option<&mut Vec<u8>> {
        self.on_link(link, |link, _| link.is_open())?
            .then(|| self.cx.router.links[link].connection.input.back())
    }

    /// Delivers the replies in the link's buffer. A large value that is all that its client waits
    /// for is offered to `write_through` from where it lies, which says how many bytes it has
    /// taken.
    pub fn node_received(
        &mut self,
        link: usize,
        mut write_through: impl FnMut(usize, [&[u8]; 3]) -> usize,
    ) {
        let Some(delivered) = self.deliver_replies(link) else { return };
        let input: &[u8] = self.cx.router.links[link].connection.input.bytes();
        for large in self.cx.large_values.drain(..) {
            let client: &mut ClientConn = &mut self.clients.all[large.client];
            let written = write_through(large.client, large.parts(input));
            large.keep_rest(input, written, client, &mut self.cx.pool);
        }
        self.on_link(link, |link, to| link.consume(delivered, to));
    }

    /// No later key joins a line that this has given.
    pub fn node_output(&mut self, link: usize) -> &[u8] {
        self.cx.router.links.get_mut(link).map_or(&[], |link| link.in_flight.seal())
    }

    /// `length` bytes of its output are gone. It `is_flushed` if all are on their way.
    pub fn node_written(&mut self, link: usize, length: usize, is_flushed: bool) {
        if let Some(link) = self.cx.router.links.get_mut(link) {
            link.written(length, is_flushed);
        }
    }

    /// Not generic, so that the way of every reply is compiled as one piece with this crate.
    #[inline(never)]
    fn deliver_replies(&mut self, link: usize) -> Option<Result<usize, MalformedReply>> {
        self.on_link(link, NodeLink::deliver_replies)
    }

    /// Whatever happens on a link may let it be written to, and clients that wait for it go on.
    fn on_link<T>(
        &mut self,
        index: usize,
        work: impl FnOnce(&mut NodeLink, &mut Dispatcher<'_>) -> T,
    ) -> Option<T> {
        let (router, mut to) = self.cx.split(&mut self.clients);
        let done: T = work(router.links.get_mut(index)?, &mut to);
        router.list(index);
        self.unpark();
        Some(done)
    }
}
