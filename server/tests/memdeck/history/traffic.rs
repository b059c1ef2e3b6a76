//! All the clients together: those that work throughout, and probes that aim at a late write.

use std::{
    net::Ipv4Addr,
    ops::Range,
    sync::{
        Arc, Mutex, RwLock,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use memdeck_checker::{
    record::{DIRECT, Exemption, Op, OpHistory, OpKey, OpRecord, OpResult, Protocol},
    wire::{LARGE, OpRequest, TestClient},
};
use rand::{RngExt, rngs::SmallRng};

use super::application::{Application, COUNTERS, stocked_keys};
use crate::harness::{PATIENCE, until};

/// There is a new lock to race for after this many tries in all buckets, for each step of depth.
const TRIES_PER_LOCK: u64 = 12;
/// Registers that only probes use. So many that each node has some.
const PROBED: Range<u32> = 1000..1024;
const PROBED_LARGE: Range<u32> = 2000..2006;
/// How long clients are waited for while a fault may hold them up.
const WORK_LIMIT: Duration = Duration::from_secs(1);

/// A bucket's name and secret.
pub type Login = (&'static str, String);

#[derive(Clone, Copy)]
pub struct Load {
    /// Each bucket has a client of each of these at each gateway.
    pub protocols: &'static [Protocol],
    /// The most requests in a pipeline.
    pub depth: u64,
    pub longest_rest_ms: u64,
    /// Calls that each client makes between two steps.
    pub calls: u64,
}

/// Whom a client talks to, and how.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub bucket: usize,
    pub gateway: usize,
    pub protocol: Protocol,
}

pub struct TrafficState {
    pub clock: Instant,
    pub load: Load,
    pub ports: [u16; 2],
    pub logins: Vec<Login>,
    /// The ports of each bucket's old servers. Empty if they have none.
    pub old_ports: Vec<Vec<u16>>,
    /// How often each gateway has been killed or started again, so odd while it is dead. The last
    /// is for the direct clients, and odd while they are stopped.
    pub lives: [AtomicU64; 3],
    pub lock_tries: AtomicU64,
    /// The lowest of the counters in use.
    pub first_counter: AtomicU32,
    /// The last value handed out. Zero is a counter's first.
    values: AtomicU64,
    stopping: AtomicBool,
    /// Each client holds this for reading while it has requests in flight.
    running: RwLock<()>,
    /// The calls of clients that have ended, by bucket.
    calls: Mutex<Vec<Vec<OpRecord>>>,
}

impl TrafficState {
    pub fn newest_lock(&self) -> u32 {
        (self.lock_tries.load(SeqCst) / TRIES_PER_LOCK / self.load.depth) as u32
    }

    pub fn fresh(&self) -> u64 {
        self.values.fetch_add(1, SeqCst) + 1
    }

    fn keep_calls(&self, application: Application) {
        let (bucket, calls) = application.into_calls();
        self.calls.lock().unwrap()[bucket].extend(calls);
    }
}

#[derive(Default)]
struct ClientProgress {
    calls: AtomicU64,
    /// Whether each kind of command has worked often enough.
    is_eventful: AtomicBool,
}

struct Running {
    gateway: usize,
    progress: Arc<ClientProgress>,
    thread: JoinHandle<()>,
}

/// One step of a probe, for every probed key of every bucket.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Store,
    /// Sets half of them to a small value, and deletes the others.
    Replace,
    Read,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    Small,
    Large,
}

/// A step that is under way.
#[must_use]
pub struct Probe(Vec<JoinHandle<bool>>);

impl Probe {
    /// Waits for its answers, and tells whether all of them were errors.
    pub fn wait(self) -> bool {
        let failed: Vec<bool> = self.0.into_iter().map(|thread| thread.join().unwrap()).collect();
        !failed.contains(&false)
    }
}

/// Clients of every bucket, through each gateway.
pub struct Traffic {
    shared: Arc<TrafficState>,
    clients: Vec<Running>,
}

impl Traffic {
    /// Returns once every register and counter has a value.
    pub fn start(
        ports: [u16; 2],
        logins: Vec<Login>,
        old_ports: Vec<Vec<u16>>,
        load: Load,
        dice: &mut SmallRng,
    ) -> Self {
        let is_shared: bool = !old_ports.is_empty();
        let buckets: usize = logins.len();
        let shared: Arc<TrafficState> = Arc::new(TrafficState {
            clock: Instant::now(),
            load,
            ports,
            logins,
            old_ports,
            lives: Default::default(),
            lock_tries: 0.into(),
            first_counter: 0.into(),
            values: 0.into(),
            stopping: false.into(),
            running: RwLock::default(),
            calls: Mutex::new(vec![Vec::new(); buckets]),
        });
        let mut traffic: Self = Self { shared, clients: Vec::new() };
        for bucket in 0..buckets {
            traffic.once(bucket, if is_shared { DIRECT } else { 0 }, Application::stock);
            for gateway in (0..ports.len()).chain(is_shared.then_some(DIRECT)) {
                for &protocol in load.protocols {
                    traffic.launch(Endpoint { bucket, gateway, protocol }, dice.random());
                }
            }
        }
        traffic
    }

    fn once(&self, bucket: usize, gateway: usize, job: fn(&mut Application)) {
        let endpoint: Endpoint = Endpoint { bucket, gateway, protocol: Protocol::Text };
        let mut application: Application = Application::new(&self.shared, endpoint, 0);
        job(&mut application);
        self.shared.keep_calls(application);
    }

    fn launch(&mut self, endpoint: Endpoint, seed: u64) {
        let (shared, progress) = (self.shared.clone(), Arc::<ClientProgress>::default());
        let own: Arc<ClientProgress> = progress.clone();
        let thread: JoinHandle<()> = thread::spawn(move || {
            let mut application: Application = Application::new(&shared, endpoint, seed);
            while !shared.stopping.load(SeqCst) && !application.is_lost() {
                let running = shared.running.read();
                let is_stopped: bool =
                    endpoint.gateway == DIRECT && shared.lives[DIRECT].load(SeqCst) % 2 == 1;
                if !is_stopped {
                    own.calls.fetch_add(application.act(), SeqCst);
                    own.is_eventful.store(application.successes.are_enough(), SeqCst);
                }
                drop(running);
                application.rest();
            }
            shared.keep_calls(application);
        });
        self.clients.push(Running { gateway: endpoint.gateway, progress, thread });
    }

    /// Turns the clients to new counters. One that was lost with its node is never stored again.
    pub fn renew_counters(&self) {
        for bucket in 0..self.shared.logins.len() {
            self.once(bucket, 0, Application::stock_next_counters);
        }
        self.shared.first_counter.fetch_add(COUNTERS, SeqCst);
    }

    /// The time on the clock that calls are timed by.
    pub fn now(&self) -> Duration {
        self.shared.clock.elapsed()
    }

    /// Prints a line with that time, to read a finding by.
    pub fn note(&self, what: &str) {
        println!("{:10.3} s: {what}", self.now().as_secs_f64());
    }

    /// Call before `gateway` is killed, and when it serves again.
    pub fn note_kill_or_start(&self, gateway: usize) {
        self.shared.lives[gateway].fetch_add(1, SeqCst);
    }

    /// Stops the direct clients between two of their calls, or lets them go on.
    pub fn stop_or_start_direct_clients(&self) {
        self.while_idle(|| self.note_kill_or_start(DIRECT));
    }

    /// Reads every register and counter of a copy of `bucket`. They count as reads of the original
    /// that took from `start` until now.
    pub fn read_copy(&self, bucket: usize, login: (&str, &str), start: Duration) {
        let (end, gateway, protocol) = (self.now(), bucket % 2, Protocol::Meta);
        let address = (Ipv4Addr::LOCALHOST, self.shared.ports[gateway]).into();
        let mut client = TestClient::open(address, protocol, login, PATIENCE).unwrap();
        let gets: Vec<OpRequest> =
            stocked_keys(&self.shared).map(|key| OpRequest::new(key, Op::Get)).collect();
        client.send(&gets).unwrap();
        let read = |get @ &OpRequest { key, command, .. }: &OpRequest| {
            let answer: OpResult = client.receive(get).unwrap().answer;
            OpRecord { key, command, answer, gateway, protocol, start, end }
        };
        let reads: Vec<OpRecord> = gets.iter().map(read).collect();
        self.shared.calls.lock().unwrap()[bucket].extend(reads);
    }

    /// Runs `job` while only probes have requests in flight.
    pub fn while_idle(&self, job: impl FnOnce()) {
        let _idle = self.shared.running.write();
        job();
    }

    /// Begins `step` through `gateway`. Clients that choose keys at random seldom replace and then
    /// read just the key whose write is in doubt, and a probe does.
    pub fn probe(&self, gateway: usize, step: Step, size: Size) -> Probe {
        let probe_bucket = |bucket: usize| {
            let shared: Arc<TrafficState> = self.shared.clone();
            let protocols: &[Protocol] = shared.load.protocols;
            let protocol: Protocol = protocols[shared.fresh() as usize % protocols.len()];
            let (keys, base) =
                if size == Size::Large { (PROBED_LARGE, LARGE) } else { (PROBED, 0) };
            let command = |number: u32| match step {
                Step::Store => Op::Set(base + shared.fresh()),
                Step::Replace if number.is_multiple_of(2) => Op::Set(shared.fresh()),
                Step::Replace => Op::Delete,
                Step::Read => Op::Get,
            };
            let requests: Vec<OpRequest> = keys
                .map(|number| OpRequest::new(OpKey::Register(number), command(number)))
                .collect();
            thread::spawn(move || {
                let mut application =
                    Application::new(&shared, Endpoint { bucket, gateway, protocol }, 0);
                let replies = application.call(&requests);
                shared.keep_calls(application);
                replies.iter().all(|reply| matches!(reply.answer, OpResult::Failed(_)))
            })
        };
        Probe((0..self.shared.logins.len()).map(probe_bucket).collect())
    }

    /// Waits until every client of a live gateway has made more calls, unless it has given up.
    pub async fn await_calls(&self) {
        self.await_calls_or(Duration::MAX).await;
    }

    /// Waits until each kind of command has worked often enough for every client, unless it has
    /// given up. A fast machine is through a test's steps before that.
    pub async fn await_eventful(&self) {
        let is_done =
            |it: &Running| it.progress.is_eventful.load(SeqCst) || it.thread.is_finished();
        until("each kind of command has worked", async || self.clients.iter().all(is_done)).await;
    }

    /// Lets the clients work during a fault, which may hold some of them up.
    pub async fn work(&self) {
        self.await_calls_or(WORK_LIMIT).await;
    }

    async fn await_calls_or(&self, limit: Duration) {
        let goal = |client: &Running| client.progress.calls.load(SeqCst) + self.shared.load.calls;
        let (goals, start) = (self.clients.iter().map(goal).collect::<Vec<u64>>(), Instant::now());
        let is_done = |(client, goal): (&Running, &u64)| {
            client.progress.calls.load(SeqCst) >= *goal
                || client.thread.is_finished()
                || self.shared.lives[client.gateway].load(SeqCst) % 2 == 1
        };
        until("every client gets answers", async || {
            self.clients.iter().zip(&goals).all(is_done) || start.elapsed() > limit
        })
        .await;
    }

    /// Stops the clients, tries every key once more, and gives each bucket's history.
    pub fn finish(mut self, windows: &[Exemption]) -> Vec<OpHistory> {
        self.shared.stopping.store(true, SeqCst);
        self.clients.drain(..).for_each(|client| client.thread.join().unwrap());
        (0..self.shared.logins.len()).for_each(|bucket| self.once(bucket, 0, Application::audit));
        let calls: Vec<Vec<OpRecord>> = std::mem::take(&mut self.shared.calls.lock().unwrap());
        (self.shared.logins.iter().zip(calls))
            .map(|((bucket, _), calls)| OpHistory { bucket, calls, windows: windows.to_vec() })
            .collect()
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
    }
}
