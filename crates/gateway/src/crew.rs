//! The worker threads: starts them, passes them orders and waits for their end.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use memdeck_model::names::NodeId;
use nix::sys::resource::{Resource, getrlimit};
use tokio::{
    runtime::{Builder, Handle},
    sync::{Semaphore, mpsc},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Limits,
    console::{census::SweepCalls, dump::Dumps, fence::FenceCalls, flush::Errand},
    feed::{Inbox, Outbox},
    names::Names,
    observe::{Mailbox, Timings},
    restarts::Restarts,
    routes::Routes,
    supervisor,
    worker::{BudgetMeters, Order},
};

/// What all workers have in common.
pub struct Shared {
    pub limits: Limits,
    pub started: Instant,
    /// Whether serving needs an [`Order::ServeUntil`].
    pub needs_contact: bool,
    pub threads: usize,
    /// Of whole requests, however many keys they have.
    pub timings: Timings,
    pub notes: Mailbox,
    /// Failed logins under names that are no bucket's, since the last report.
    pub unknown_logins: AtomicU64,
    pub flushes: mpsc::UnboundedSender<Errand>,
    pub sweep_calls: SweepCalls,
    pub fence_calls: FenceCalls,
    pub dumps: Dumps,
    pub outbox: Outbox,
    pub inbox: Inbox,
    pub names: Names,
    pub budget: BudgetMeters,
    /// Connections that the idle timeout has closed.
    pub idle_closed: AtomicU64,
    pub restarts: Restarts,
    /// In milliseconds from `started`.
    contact_ends: AtomicU64,
}

impl Shared {
    /// Whether the console can be expected to answer a call for a sweep.
    pub fn is_in_contact(&self, now: Instant) -> bool {
        self.millis(now) < self.contact_ends.load(Relaxed)
    }

    /// Whether a write that needs `node`, which has failed, should wait for it to be fenced.
    pub fn awaits_fence_of(&self, node: NodeId, now: Instant) -> bool {
        self.fence_calls.fence_node(node, now) && self.is_in_contact(now)
    }

    pub fn end_contact_at(&self, end: Instant) {
        self.contact_ends.store(self.millis(end), Relaxed);
    }

    /// It never moves the end later: a worker that read its clock just before would be in contact again.
    pub fn lose_contact_at(&self, time: Instant) {
        self.contact_ends.fetch_min(self.millis(time), Relaxed);
    }

    fn millis(&self, time: Instant) -> u64 {
        time.duration_since(self.started).as_millis() as u64
    }
}

/// One worker, from outside. The channel needs no bound of its own: it carries one order for each
/// admitted connection, flush, dump or call for changes, a few for each answer from the console, and the
/// next snapshot only when the last has been taken.
pub struct Member {
    pub orders: mpsc::UnboundedSender<Order>,
    /// It outlasts a worker that panics.
    pub runtime: Handle,
    is_alive: Arc<AtomicBool>,
}

pub struct Crew {
    pub shared: Arc<Shared>,
    pub members: Vec<Member>,
    /// A permit for each client connection.
    pub seats: Arc<Semaphore>,
    /// Closes the ports.
    pub stopping: CancellationToken,
    threads: TaskTracker,
    /// The workers that are still draining after a swap.
    draining: TaskTracker,
    arrivals: AtomicUsize,
}

impl Crew {
    pub fn start(config: &Config, flushes: mpsc::UnboundedSender<Errand>) -> io::Result<Self> {
        let limits =
            Limits { max_connections: connections_possible(config.limits), ..config.limits };
        let mut crew = Self {
            shared: Arc::new(Shared {
                limits,
                started: Instant::now(),
                needs_contact: config.stop_after.is_some(),
                threads: config.threads.get(),
                timings: Timings::new(config.threads.get()),
                notes: Mailbox::default(),
                unknown_logins: AtomicU64::new(0),
                flushes,
                sweep_calls: SweepCalls::default(),
                fence_calls: FenceCalls::default(),
                dumps: Dumps::default(),
                outbox: Outbox::default(),
                inbox: Inbox::default(),
                names: Names::default(),
                budget: BudgetMeters::new(config.threads.get()),
                idle_closed: AtomicU64::new(0),
                restarts: Restarts::default(),
                contact_ends: AtomicU64::new(0),
            }),
            members: Vec::new(),
            seats: Arc::new(Semaphore::new(limits.max_connections)),
            stopping: CancellationToken::new(),
            threads: TaskTracker::new(),
            draining: TaskTracker::new(),
            arrivals: AtomicUsize::new(0),
        };
        for index in 0..config.threads.get() {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let (orders, inbox) = mpsc::unbounded_channel();
            let (shared, is_alive) = (Arc::clone(&crew.shared), Arc::new(AtomicBool::new(true)));
            let work = runtime.spawn(supervisor::run(index, shared, Arc::clone(&is_alive), inbox));
            crew.members.push(Member { orders, runtime: runtime.handle().clone(), is_alive });
            let running = crew.threads.token();
            thread::Builder::new().name(format!("gateway-{index}")).spawn(move || {
                if let Err(error) = runtime.block_on(work) {
                    tracing::error!(%error, "A gateway thread has failed");
                }
                // A host name look-up that hangs must not keep the process from ending.
                runtime.shutdown_timeout(Duration::ZERO);
                drop(running);
            })?;
        }
        crew.threads.close();
        crew.draining.close();
        Ok(crew)
    }

    pub fn tell(&self, order: impl Fn() -> Order) {
        for member in &self.members {
            member.orders.send(order()).ok();
        }
    }

    /// Puts `routes` in force. The future ends when no request made under earlier ones is left.
    pub fn swap(&self, routes: &Arc<Routes>) -> impl Future<Output = ()> + use<> {
        let draining: TaskTracker = self.draining.clone();
        self.tell(|| Order::Swap { routes: Arc::clone(routes), draining: draining.token() });
        async move { draining.wait().await }
    }

    /// Waits for the end of a swap whose own future was lost.
    pub async fn drained(&self) {
        self.draining.wait().await;
    }

    pub fn connections(&self) -> usize {
        self.shared.limits.max_connections - self.seats.available_permits()
    }

    /// The worker to give a new connection. None while every one is waiting to restart.
    pub fn next_member(&self) -> Option<&Member> {
        let first: usize = self.arrivals.fetch_add(1, Relaxed) % self.members.len();
        let (earlier, later) = self.members.split_at(first);
        later.iter().chain(earlier).find(|member| member.is_alive.load(Relaxed))
    }

    pub async fn stop(&self) {
        self.begin_to_stop();
        self.threads.wait().await;
    }

    fn begin_to_stop(&self) {
        self.stopping.cancel();
        self.tell(|| Order::Stop);
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.begin_to_stop();
    }
}

/// Clients leave an eighth of the process's files for nodes, ports and the console. Otherwise they
/// could take the last one, and nobody could be told why the next connection is not accepted.
fn connections_possible(limits: Limits) -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    let possible = usize::try_from(files - files / 8).unwrap_or(usize::MAX);
    limits.max_connections.min(possible).min(Semaphore::MAX_PERMITS)
}
