//! One thread's event loop. In each turn it reads from every client and node that is ready, then
//! writes once to each node and once to each client. System calls are most of a proxy's cost, and
//! this way the busier it gets, the more requests share each one.

mod budget;
mod buffers;
mod choice;
mod client;
mod copies;
mod courier;
mod extensions;
mod fencing;
mod ledger;
mod limits;
mod link;
mod replies;
mod room;
mod router;
mod serve;
mod session;
mod stats;
mod wire;

use std::{
    mem,
    net::IpAddr,
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use futures::FutureExt;
use memdeck_dial::Stream;
use memdeck_protocol::request::Style;
use slab::Slab;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    task::coop::unconstrained,
    time::{MissedTickBehavior, interval},
};
use tokio_util::task::task_tracker::TaskTrackerToken;

use self::{
    budget::Budget,
    buffers::Pool,
    client::{Client, Scratch},
    copies::Copies,
    courier::{Courier, Sorter},
    room::Probes,
    router::Router,
    session::Session,
    wire::{ReadyList, Source, Wire},
};
pub use self::{budget::BudgetMeters, session::Way};
use crate::{
    Limits, console::flush::FlushOutcome, crew::Shared, observe::Observer, routes::Routes,
};

/// The period of the worker's timer, by which it counts a node's silence and looks for deadlines.
const TICK: Duration = Duration::from_millis(50);
/// The least time between two searches of all clients for deadlines.
const REVIEW_PAUSE: Duration = Duration::from_millis(200);
/// How long requests in flight may delay a stop.
const STOP_LIMIT: Duration = Duration::from_secs(5);

/// What other threads ask of a worker.
pub enum Order {
    Adopt(Arrival),
    Swap {
        routes: Arc<Routes>,
        draining: TaskTrackerToken,
    },
    Release {
        version: u64,
    },
    Flushed {
        client: usize,
        ticket: u64,
        style: Style,
        outcome: FlushOutcome,
    },
    /// The answer to a client's `changes` or `stats cachedump`.
    Reply {
        client: usize,
        ticket: u64,
        reply: Vec<u8>,
    },
    /// The end of service unless the console is heard from again. None is never.
    ServeUntil(Option<Instant>),
    /// A census has come, which may have made room.
    Retry,
    /// Only tests send it.
    Panic,
    Stop,
}

/// A new client connection.
pub struct Arrival {
    pub stream: Box<dyn Stream>,
    pub peer: IpAddr,
    pub way: Way,
    /// For its login.
    pub deadline: Instant,
    pub seat: OwnedSemaphorePermit,
}

/// All of a worker but its clients, for a client to work with.
struct Core {
    thread: usize,
    shared: Arc<Shared>,
    limits: Limits,
    orders: mpsc::UnboundedSender<Order>,
    router: Router,
    copies: Copies,
    probes: Probes,
    observer: Observer,
    pool: Pool,
    /// The clocks, read once a turn. `time` never goes back, which would undo a delayed flush.
    now: Instant,
    time: SystemTime,
    micros: u32,
    /// Clients that wait for a release, or for room on a link or in their bucket.
    parked: Vec<usize>,
    /// Clients with replies that wait for the rest of their batch, until the next tick at most.
    corked: Vec<usize>,
    next_review: Option<Instant>,
    serve_until: Option<Instant>,
    out_of_contact: bool,
    /// Whether some bucket can expect no sweep, so that deletes and touches must be measured.
    is_unswept: bool,
    /// Whether the console has said so of some bucket.
    has_stalled_sweeps: bool,
    stopping: bool,
}

impl Core {
    #[inline]
    fn heed_contact(&mut self) {
        self.out_of_contact = self.serve_until.is_some_and(|end| end <= self.now);
    }

    fn heed_censuses(&mut self) {
        let mut buckets = self.router.routes.buckets.values();
        self.has_stalled_sweeps = buckets.any(|bucket| bucket.meters.growth.is_stalled());
    }

    fn uptime(&self) -> Duration {
        self.now.duration_since(self.shared.started)
    }

    fn unix_time(&self) -> i64 {
        self.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
    }

    /// Has the clients' deadlines looked at, no later than `deadline`.
    fn review_by(&mut self, deadline: Instant) {
        self.next_review = Some(self.next_review.map_or(deadline, |next| next.min(deadline)));
    }
}

#[derive(Default)]
pub struct Clients {
    all: Slab<Client>,
    /// Those with something to do in this turn.
    busy: Vec<usize>,
}

impl Clients {
    #[inline]
    fn rouse(&mut self, index: usize) -> Option<&mut Client> {
        let client = self.all.get_mut(index)?;
        if !mem::replace(&mut client.listed.busy, true) {
            self.busy.push(index);
        }
        Some(client)
    }

    /// Rouses those for which `visit` says true.
    fn visit(&mut self, mut visit: impl FnMut(&mut Client) -> bool) {
        for (index, client) in &mut self.all {
            if visit(client) && !mem::replace(&mut client.listed.busy, true) {
                self.busy.push(index);
            }
        }
    }
}

struct Worker {
    core: Core,
    clients: Clients,
    budget: Budget,
    scratch: Scratch,
    ready: Arc<ReadyList>,
    last_review: Instant,
    stop_by: Option<Instant>,
}

/// Serves until it is told to stop, and has.
pub async fn run(
    thread: usize,
    shared: Arc<Shared>,
    orders: mpsc::UnboundedSender<Order>,
    mut inbox: mpsc::UnboundedReceiver<Order>,
) {
    let mut worker = Worker::new(thread, shared, orders);
    let ready = Arc::clone(&worker.ready);
    let (orders, clock): (Waker, Waker) = (ready.waker(Source::Orders), ready.waker(Source::Clock));
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut sources: Vec<Source> = vec![Source::Orders, Source::Clock];

    // The loop shares out its time itself, and tokio's budget would cut a turn short.
    let serving = unconstrained(async {
        loop {
            worker.read_clocks();
            // Orders come first: a request that arrived after a snapshot is routed by it.
            if sources.contains(&Source::Orders) {
                while let Poll::Ready(Some(order)) =
                    inbox.poll_recv(&mut Context::from_waker(&orders))
                {
                    worker.obey(order);
                }
            }
            worker.receive(&sources);
            // After the replies, so that one that has arrived does not time out.
            if sources.contains(&Source::Clock) {
                while ticks.poll_tick(&mut Context::from_waker(&clock)).is_ready() {
                    worker.tick();
                }
            }
            worker.serve_clients();
            while worker.budget.enforce(&mut worker.clients, worker.core.now) {
                worker.serve_clients();
            }
            if worker.has_stopped() {
                worker.hand_over_notes();
                break;
            }
            ready.next(&mut sources).await;
        }
    });
    if let Err(panic) = AssertUnwindSafe(serving).catch_unwind().await {
        // Its state may be broken, so this can fail too. That ends the worker all the same.
        worker.fence_unanswered_writes();
        resume_unwind(panic);
    }
}

impl Worker {
    fn new(thread: usize, shared: Arc<Shared>, orders: mpsc::UnboundedSender<Order>) -> Self {
        let (now, budget) = (Instant::now(), Budget::new(Arc::clone(&shared), thread));
        let core = Core {
            thread,
            limits: shared.limits,
            serve_until: shared.needs_contact.then_some(now),
            out_of_contact: false,
            is_unswept: false,
            has_stalled_sweeps: false,
            shared,
            orders,
            router: Router::default(),
            copies: Copies::default(),
            probes: Probes::default(),
            observer: Observer::new(),
            pool: Pool::default(),
            now,
            time: SystemTime::now(),
            micros: 0,
            parked: Vec::new(),
            corked: Vec::new(),
            next_review: None,
            stopping: false,
        };
        let (clients, scratch, ready) = Default::default();
        Self { core, clients, budget, scratch, ready, last_review: now, stop_by: None }
    }

    fn read_clocks(&mut self) {
        let core = &mut self.core;
        core.now = Instant::now();
        core.time = core.time.max(SystemTime::now());
        core.micros = core.uptime().as_micros() as u32;
        core.heed_contact();
    }

    fn with_links(&mut self, work: impl FnOnce(&mut Router, &mut Sorter<'_>)) {
        let Core { router, copies, probes, observer, pool, shared, thread, micros, .. } =
            &mut self.core;
        let (clients, timings, outbox) = (&mut self.clients, &shared.timings, &shared.outbox);
        let courier = Courier {
            clients,
            pool,
            timings,
            outbox,
            budget: &shared.budget,
            thread: *thread,
            micros: *micros,
        };
        work(router, &mut Sorter { courier, copies, probes, observer, shared });
    }

    /// The nodes may yet apply them, after their clients have written again elsewhere.
    fn fence_unanswered_writes(&mut self) {
        self.with_links(|router, to| {
            router.hang_up(to);
            to.copies.fencing.review(router, to.shared, &mut to.courier);
        });
    }

    fn hand_over_notes(&mut self) {
        let unix_time = self.core.unix_time();
        self.core.observer.hand_over(&self.core.shared.notes, unix_time);
    }

    fn obey(&mut self, order: Order) {
        let core = &mut self.core;
        match order {
            Order::Adopt(arrival) => self.adopt(arrival),
            Order::Swap { routes, draining } => {
                core.router.swap(routes, draining, &self.ready, core.limits.node_timeout);
                core.heed_censuses();
                self.clients.visit(|client| {
                    let revoked = !client.session.renew(&core.router.routes);
                    if revoked {
                        client.close();
                    }
                    client.meet_deadline(core) || revoked
                });
            }
            Order::Release { version } => {
                core.router.release(version);
                core.copies.fencing.wake();
                self.unpark();
            }
            Order::Flushed { client, ticket, style, outcome } => {
                if let Some(client) = self.clients.rouse(client) {
                    client.finish_flush(ticket, style, outcome, core);
                }
            }
            Order::Reply { client, ticket, reply } => {
                if let Some(client) = self.clients.rouse(client) {
                    let write = |out: &mut Vec<u8>| out.extend_from_slice(&reply);
                    client.replies.fill(ticket, &mut core.pool, write);
                }
            }
            Order::ServeUntil(end) => {
                core.serve_until = end;
                core.heed_contact();
            }
            Order::Retry => {
                core.heed_censuses();
                self.unpark();
            }
            Order::Panic => panic!("a test has ordered this thread to fail"),
            Order::Stop => {
                // What has reached the socket counts as in flight.
                self.clients.visit(|client| {
                    client.readable = true;
                    client.take_requests(core, &mut self.scratch);
                    true
                });
                core.stopping = true;
                self.stop_by.get_or_insert(core.now + STOP_LIMIT);
            }
        }
    }

    fn adopt(&mut self, Arrival { stream, peer, way, deadline, seat }: Arrival) {
        let (core, index) = (&mut self.core, self.clients.all.vacant_key());
        let session = Session::open(&core.router.routes, way, peer, deadline, core.thread);
        let wire = Wire::new(stream, self.ready.waker(Source::Client(index)));
        let mut client = Client::new(index, wire, session, seat, core.now);
        if let Some(refusal) = client.session.bar() {
            // No request asked for this line, so any later reply would be out of step.
            client.refuse(Style::LINE, refusal, core);
            client.end();
        }
        client.meet_deadline(core);
        self.clients.all.insert(client);
        self.clients.rouse(index);
    }

    fn receive(&mut self, sources: &[Source]) {
        let mut heard_from_a_node = false;
        for source in sources {
            match *source {
                Source::Client(index) => {
                    if let Some(client) = self.clients.rouse(index) {
                        client.readable = true;
                    }
                }
                Source::Link(index) => {
                    self.with_links(|router, sorter| router.receive(index, sorter));
                    heard_from_a_node = true;
                }
                Source::Orders | Source::Clock => {}
            }
        }
        if heard_from_a_node {
            self.unpark();
        }
    }

    fn unpark(&mut self) {
        for index in self.core.parked.drain(..) {
            if let Some(client) = self.clients.rouse(index) {
                client.listed.parked = false;
            }
        }
    }

    fn tick(&mut self) {
        let now = self.core.now;
        self.with_links(|router, sorter| router.tick(now, sorter));
        self.hand_over_notes();
        self.core.is_unswept = self.core.has_stalled_sweeps || !self.core.shared.is_in_contact(now);
        self.budget.review(&mut self.clients, now);
        self.unpark();
        for index in self.core.corked.drain(..) {
            if let Some(client) = self.clients.rouse(index) {
                client.listed.corked = false;
                client.replies.hurry();
            }
        }
        if now >= self.last_review + REVIEW_PAUSE
            && self.core.next_review.take_if(|review| *review <= now).is_some()
        {
            self.last_review = now;
            self.clients.visit(|client| client.meet_deadline(&mut self.core));
        }
    }

    /// Nodes are written to before clients, so that they work while the clients' writes are made.
    fn serve_clients(&mut self) {
        let time = self.core.time;
        // A write that fails gives answers too, and those may call for more.
        loop {
            if self.core.copies.has_work() {
                self.with_links(|router, to| {
                    to.copies.pursue(router, time, to.shared, &mut to.courier);
                });
            }
            for index in &self.clients.busy {
                self.clients.all[*index].take_requests(&mut self.core, &mut self.scratch);
            }
            let mut all_sent = true;
            self.with_links(|router, sorter| all_sent = router.send(sorter));
            if all_sent {
                break;
            }
        }
        self.core.router.finish_draining(&self.core.copies);
        for index in self.clients.busy.drain(..) {
            let client = &mut self.clients.all[index];
            client.listed.busy = false;
            client.write_replies(&mut self.core, &mut self.scratch);
            self.budget.charge(client);
            if client.is_finished() {
                self.budget.remove(client);
                self.clients.all.remove(index);
            }
        }
    }

    fn has_stopped(&self) -> bool {
        let is_idle = || self.clients.all.is_empty() && self.core.copies.is_idle();
        self.stop_by.is_some_and(|limit| is_idle() || self.core.now >= limit)
    }
}
