//! The applications: threads that send random commands and write down every answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use memdeck_checker::record::{Answer, Call, Command, History, Key};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::harness::{Client, eventually};

const CLIENTS_PER_GATEWAY: usize = 2;
const REGISTERS: u32 = 200;
const COUNTERS: u32 = 60;
/// There is a new lock to race for after this many tries, in all buckets together.
const TRIES_PER_LOCK: u64 = 24;

/// A bucket's name and secret.
pub type Login = (&'static str, String);

struct Shared {
    clock: Instant,
    stopping: AtomicBool,
    /// The last value handed out. Zero is a counter's first.
    values: AtomicU64,
    lock_tries: AtomicU64,
    errors: AtomicU64,
}

impl Shared {
    fn newest_lock(&self) -> u32 {
        (self.lock_tries.load(Relaxed) / TRIES_PER_LOCK) as u32
    }
}

struct Running {
    bucket: &'static str,
    calls: Arc<AtomicU64>,
    thread: JoinHandle<Vec<Call>>,
}

/// Clients of every bucket, through each gateway.
pub struct Traffic {
    shared: Arc<Shared>,
    clients: Vec<Running>,
}

impl Traffic {
    /// Returns once every register and counter has a value.
    pub fn start(ports: [u16; 2], logins: &[Login], dice: &mut SmallRng) -> Self {
        let shared = Arc::new(Shared {
            clock: Instant::now(),
            stopping: false.into(),
            values: 0.into(),
            lock_tries: 0.into(),
            errors: 0.into(),
        });
        let mut applications = Vec::new();
        for login in logins {
            for place in 0..ports.len() * CLIENTS_PER_GATEWAY {
                let gateway = place % ports.len();
                let mut application = Application {
                    client: Client::log_in(ports[gateway], login.0, &login.1).unwrap(),
                    gateway,
                    dice: SmallRng::seed_from_u64(dice.random()),
                    shared: shared.clone(),
                    calls: Vec::new(),
                    count: Arc::default(),
                };
                if place == 0 {
                    application.stock();
                }
                applications.push((login.0, application, place == 0));
            }
        }
        let launch = |(bucket, application, audits): (_, Application, _)| {
            let calls = application.count.clone();
            Running { bucket, calls, thread: thread::spawn(move || application.run(audits)) }
        };
        Self { shared, clients: applications.into_iter().map(launch).collect() }
    }

    /// Seconds on the clock that calls are timed by.
    pub fn now(&self) -> f64 {
        self.shared.clock.elapsed().as_secs_f64()
    }

    pub fn errors(&self) -> u64 {
        self.shared.errors.load(Relaxed)
    }

    /// Waits until every client has made `more` calls, unless it has given up.
    pub async fn await_calls(&self, more: u64) {
        let goal = |client: &Running| client.calls.load(Relaxed) + more;
        let goals: Vec<u64> = self.clients.iter().map(goal).collect();
        eventually("every client gets answers", async || {
            (self.clients.iter().zip(&goals))
                .all(|(one, goal)| one.calls.load(Relaxed) >= *goal || one.thread.is_finished())
                .then_some(())
        })
        .await;
    }

    /// Stops the clients, tries every key once more, and gives each bucket's history.
    pub fn finish(mut self) -> Vec<History> {
        self.shared.stopping.store(true, Relaxed);
        let mut histories: Vec<History> = Vec::new();
        for Running { bucket, thread, .. } in self.clients.drain(..) {
            let calls = thread.join().unwrap();
            match histories.last_mut().filter(|history| history.bucket == bucket) {
                Some(history) => history.calls.extend(calls),
                None => histories.push(History { bucket, calls }),
            }
        }
        histories
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Relaxed);
    }
}

struct Application {
    client: Client,
    gateway: usize,
    dice: SmallRng,
    shared: Arc<Shared>,
    calls: Vec<Call>,
    count: Arc<AtomicU64>,
}

impl Application {
    fn stock(&mut self) {
        for number in 0..REGISTERS {
            self.call(Key::Register(number), Command::Set(self.fresh()), "");
        }
        for number in 0..COUNTERS {
            self.call(Key::Counter(number), Command::Set(0), "");
        }
    }

    /// It never reconnects: no change of the cluster may cost a client its connection.
    fn run(mut self, audits: bool) -> Vec<Call> {
        while !self.shared.stopping.load(Relaxed) && !self.is_lost() {
            self.act();
            // Bursts make races, and rests leave a small machine time for the cluster's own work.
            if self.dice.random_bool(0.1) {
                thread::sleep(Duration::from_millis(self.dice.random_range(0..40)));
            }
        }
        if audits {
            self.audit();
        }
        self.calls
    }

    fn is_lost(&self) -> bool {
        self.calls.last().is_some_and(|call| matches!(call.answer, Answer::Garbled(_)))
    }

    fn act(&mut self) {
        // A few keys are fought over, and many are written so rarely that only a move copies them.
        let rank = self.dice.random::<f64>().powi(5);
        let pick = |keys: u32| (rank * f64::from(keys)) as u32;
        let (register, counter) = (Key::Register(pick(REGISTERS)), Key::Counter(pick(COUNTERS)));
        let (key, command) = match self.dice.random_range(0..100) {
            0..15 => (register, Command::Set(self.fresh())),
            15..20 => (register, Command::Add(self.fresh())),
            // Half of them are never deleted, so that nothing excuses their loss.
            20..28 if pick(REGISTERS) % 2 == 0 => (register, Command::Delete),
            28..36 => return self.compare_and_swap(register),
            36..50 => (counter, Command::Incr),
            50..58 => (counter, Command::Get),
            58..68 => {
                self.shared.lock_tries.fetch_add(1, Relaxed);
                let newest = self.shared.newest_lock();
                (Key::Lock(newest - pick(newest)), Command::Add(self.fresh()))
            }
            _ => (register, Command::Get),
        };
        self.call(key, command, "");
    }

    fn compare_and_swap(&mut self, key: Key) {
        if let (Answer::Value(old), cas) = self.call(key, Command::Get, "s") {
            self.call(key, Command::Cas { old, new: self.fresh() }, &cas);
        }
    }

    /// Whatever was lost and never asked for again shows here.
    fn audit(&mut self) {
        let registers = (0..REGISTERS).map(Key::Register);
        let keys = registers.chain((0..COUNTERS).map(Key::Counter));
        for key in keys.chain((0..=self.shared.newest_lock()).map(Key::Lock)) {
            let commands = match key {
                Key::Register(_) => vec![Command::Get, Command::Add(self.fresh())],
                Key::Counter(_) => vec![Command::Get, Command::Incr],
                Key::Lock(_) => vec![Command::Add(self.fresh())],
            };
            for command in commands {
                if !self.is_lost() {
                    self.call(key, command, "");
                }
            }
        }
    }

    fn fresh(&self) -> u64 {
        self.shared.values.fetch_add(1, Relaxed) + 1
    }

    /// `extra` is the `s` that makes a get a `gets`, or the CAS value that one gave.
    fn call(&mut self, key: Key, command: Command, extra: &str) -> (Answer, String) {
        let store = |verb: &str, value: u64| {
            let (flags, text) = item(key, value);
            let line = format!("{verb} {key} {flags} 0 {} {extra}", text.len());
            format!("{}\r\n{text}", line.trim_end())
        };
        let request = match command {
            Command::Get => format!("get{extra} {key}"),
            Command::Set(value) => store("set", value),
            Command::Add(value) => store("add", value),
            Command::Cas { new, .. } => store("cas", new),
            Command::Delete => format!("delete {key}"),
            Command::Incr => format!("incr {key} 1"),
        };
        let start = self.shared.clock.elapsed();
        let (line, mut cas) = (self.client.ask(&request), String::new());
        let answer = match (command, line.as_str()) {
            (_, error) if error.starts_with("SERVER_ERROR ") => Answer::Failed(line),
            (Command::Get, "END") => Answer::Absent,
            (Command::Get, header) if header.starts_with("VALUE ") => {
                header.split(' ').nth(4).unwrap_or_default().clone_into(&mut cas);
                self.read_item(key, header)
            }
            (Command::Set(_) | Command::Add(_) | Command::Cas { .. }, "STORED")
            | (Command::Delete, "DELETED") => Answer::Done,
            (Command::Add(_), "NOT_STORED") | (Command::Cas { .. }, "EXISTS") => Answer::Refused,
            (Command::Cas { .. } | Command::Delete | Command::Incr, "NOT_FOUND") => Answer::Absent,
            (Command::Incr, count) => count.parse().map_or(Answer::Garbled(line), Answer::Value),
            _ => Answer::Garbled(line),
        };
        let (end, gateway) = (self.shared.clock.elapsed(), self.gateway);
        let call = Call { key, command, answer: answer.clone(), gateway, start, end };
        self.shared.errors.fetch_add(call.is_in_doubt().into(), Relaxed);
        self.calls.push(call);
        self.count.fetch_add(1, Relaxed);
        (answer, cas)
    }

    fn read_item(&mut self, key: Key, header: &str) -> Answer {
        let (text, end) = (self.client.line(), self.client.line());
        let is_whole = |value: &u64| {
            let (flags, expected) = item(key, *value);
            let words = format!("VALUE {key} {flags} {} ", expected.len());
            format!("{header} ").starts_with(&words) && text == expected && end == "END"
        };
        let value = text.split('/').next().and_then(|digits| digits.parse().ok()).filter(is_whole);
        value.map_or_else(|| Answer::Garbled(format!("{header}|{text}|{end}")), Answer::Value)
    }
}

/// The flags and the text that stand for `value`. Any mix-up or cut of them shows.
fn item(key: Key, value: u64) -> (u16, String) {
    match key {
        Key::Counter(_) => (0, value.to_string()),
        _ => (value as u16, format!("{value}/{key}/").repeat(1 + value as usize % 20)),
    }
}
