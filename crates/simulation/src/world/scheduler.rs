//! Runs the tasks of every simulated process on one thread, and moves the clock when none is ready.

use std::{
    cell::{Cell, RefCell, RefMut},
    collections::{BTreeMap, BTreeSet},
    fmt,
    future::poll_fn,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Wake, Waker},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use futures::future::{Either, select};
use memdeck_model::{address::NodeAddress, names::NodeId, routing::NAMESPACE_BITS};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

/// The Unix time at which every run begins.
const FIRST_SECOND: u64 = 1_800_000_000;
/// So many turns with no time passing are an endless loop.
const MAX_TURNS_AT_ONCE: u32 = 100_000;

/// Where a task runs, and one end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Machine {
    Control,
    Gateway(usize),
    Node(NodeId),
    /// Each managed node has a host, and so an agent, to itself.
    Agent(NodeId),
    /// The clients, the operator and the network itself, which nothing pauses or kills.
    Outside,
}

/// Where the memcached with this number listens.
pub fn address_of(host: NodeId) -> NodeAddress {
    format!("node{host}:11211").parse().expect("a host and a port")
}

/// The reverse. An old server has an id of its own, and may share its host with a node.
pub fn host_at(address: &NodeAddress) -> NodeId {
    let number = |text: &str| text.strip_prefix("node")?.strip_suffix(":11211")?.parse().ok();
    NodeId(number(&address.to_string()).expect("an address of the simulation"))
}

struct ScheduledTask {
    machine: Machine,
    /// None while it is being polled.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    waker: Waker,
}

#[derive(Default)]
struct ReadyTasks(Mutex<Vec<u64>>);

impl ReadyTasks {
    fn lock(&self) -> MutexGuard<'_, Vec<u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct TaskWaker(u64, Arc<ReadyTasks>);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let mut ready = self.1.lock();
        if !ready.contains(&self.0) {
            ready.push(self.0);
        }
    }
}

pub struct Scheduler {
    /// The real moment that stands for the start. Only differences from it are ever used.
    origin: Instant,
    elapsed: Cell<Duration>,
    dice: RefCell<Xoshiro256PlusPlus>,
    last_id: Cell<u64>,
    tasks: RefCell<BTreeMap<u64, ScheduledTask>>,
    ready: Arc<ReadyTasks>,
    timers: RefCell<BTreeMap<(Duration, u64), Waker>>,
    paused: RefCell<BTreeSet<Machine>>,
    digest: RefCell<DefaultHasher>,
    log: RefCell<Vec<String>>,
}

impl Scheduler {
    pub fn new(seed: u64) -> Self {
        Self {
            origin: Instant::now(),
            elapsed: Cell::default(),
            dice: RefCell::new(Xoshiro256PlusPlus::seed_from_u64(seed)),
            last_id: Cell::default(),
            tasks: RefCell::default(),
            ready: Arc::default(),
            timers: RefCell::default(),
            paused: RefCell::default(),
            digest: RefCell::default(),
            log: RefCell::default(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.elapsed.get()
    }

    pub fn now(&self) -> Instant {
        self.origin + self.elapsed()
    }

    pub fn wall(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(FIRST_SECOND) + self.elapsed()
    }

    pub fn unix_time(&self) -> u64 {
        FIRST_SECOND + self.elapsed().as_secs()
    }

    /// Until the clock is next `into` a second.
    pub fn time_until(&self, into: Duration) -> Duration {
        let present = Duration::from_nanos(self.elapsed().subsec_nanos().into());
        if present < into { into - present } else { into + Duration::from_secs(1) - present }
    }

    pub fn dice(&self) -> RefMut<'_, Xoshiro256PlusPlus> {
        self.dice.borrow_mut()
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.dice().random_bool(probability)
    }

    pub fn below(&self, limit: usize) -> usize {
        self.dice().random_range(0..limit)
    }

    pub fn namespace(&self) -> u64 {
        self.dice().random_range(0..1 << NAMESPACE_BITS)
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn micros(&self, range: Range<u64>) -> Duration {
        Duration::from_micros(self.dice().random_range(range))
    }

    pub fn millis(&self, range: Range<u64>) -> Duration {
        self.micros(1000 * range.start..1000 * range.end)
    }

    /// Adds `event` and its time to the digest of the run.
    pub fn trace(&self, event: impl Hash) {
        (self.elapsed(), event).hash(&mut *self.digest.borrow_mut());
    }

    /// Traces `event`, and keeps it for whoever has to explain a failure.
    pub fn log(&self, event: fmt::Arguments<'_>) {
        let line: String = format!("{:10.6} s  {event}", self.elapsed().as_secs_f64());
        self.trace(&line);
        self.log.borrow_mut().push(line);
    }

    pub fn digest(&self) -> u64 {
        self.digest.borrow().finish()
    }

    pub fn take_log(&self) -> Vec<String> {
        self.log.take()
    }

    fn next_id(&self) -> u64 {
        self.last_id.replace(self.last_id.get() + 1)
    }

    pub fn spawn(&self, machine: Machine, future: impl Future<Output = ()> + 'static) {
        let id: u64 = self.next_id();
        let waker: Waker = Arc::new(TaskWaker(id, Arc::clone(&self.ready))).into();
        waker.wake_by_ref();
        let task = ScheduledTask { machine, future: Some(Box::pin(future)), waker };
        self.tasks.borrow_mut().insert(id, task);
    }

    /// Stops the machine's tasks where they are. Its clock and its connections go on.
    pub fn pause(&self, machine: Machine) {
        self.paused.borrow_mut().insert(machine);
    }

    pub fn resume(&self, machine: Machine) {
        self.paused.borrow_mut().remove(&machine);
        let tasks = self.tasks.borrow();
        tasks.values().filter(|task| task.machine == machine).for_each(|it| it.waker.wake_by_ref());
    }

    /// Drops the machine's tasks, and with them its memory and its connections.
    pub fn kill(&self, machine: Machine) {
        let dead: Vec<_> =
            self.tasks.borrow_mut().extract_if(.., |_, task| task.machine == machine).collect();
        drop(dead);
        self.resume(machine);
    }

    pub async fn sleep(&self, length: Duration) {
        let timer = PendingTimer(self, (self.elapsed() + length, self.next_id()));
        poll_fn(|context| {
            if self.elapsed() >= timer.1.0 {
                return Poll::Ready(());
            }
            self.timers.borrow_mut().insert(timer.1, context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Has the running task polled again at `time`.
    pub(super) fn wake_at(&self, time: Duration, context: &Context<'_>) {
        self.timers.borrow_mut().insert((time, self.next_id()), context.waker().clone());
    }

    /// None if `work` takes longer than `limit`.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(work), pin!(self.sleep(limit))).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// Runs tasks until `is_done`, and then drops them all. Of several ready tasks, any may be next.
    pub fn run(&self, is_done: impl Fn() -> bool) {
        let mut turns: u32 = 0;
        while !is_done() {
            let mut ready = self.ready.lock();
            if let count @ 1.. = ready.len() {
                let id: u64 = ready.swap_remove(self.below(count));
                drop(ready);
                turns += 1;
                assert!(turns < MAX_TURNS_AT_ONCE, "tasks keep waking each other");
                self.poll(id);
                continue;
            }
            drop(ready);
            let next = self.timers.borrow_mut().pop_first();
            let ((time, _), waker) = next.expect("every task waits, and for no timer");
            if self.elapsed.replace(time) < time {
                turns = 0;
            }
            waker.wake();
        }
        drop(self.tasks.take());
    }

    fn poll(&self, id: u64) {
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.get_mut(&id).filter(|task| !self.paused.borrow().contains(&task.machine));
        let Some((Some(mut future), waker)) = task.map(|it| (it.future.take(), it.waker.clone()))
        else {
            return;
        };
        drop(tasks);
        if future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            self.tasks.borrow_mut().remove(&id);
        } else if let Some(task) = self.tasks.borrow_mut().get_mut(&id) {
            task.future = Some(future);
        }
    }
}

/// Takes a sleep's timer back when the sleep is given up.
struct PendingTimer<'a>(&'a Scheduler, (Duration, u64));

impl Drop for PendingTimer<'_> {
    fn drop(&mut self) {
        self.0.timers.borrow_mut().remove(&self.1);
    }
}
