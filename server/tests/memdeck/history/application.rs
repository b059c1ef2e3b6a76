//! One client: it sends random commands in pipelines, and writes down every answer.

use std::{
    io, mem,
    net::Ipv4Addr,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::Duration,
};

use memdeck_checker::{
    record::{Answer, Call, Command, Key},
    wire::{Connection, LARGE, Reply, Request},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::traffic::{Endpoint, Shared};
use crate::harness::PATIENCE;

const REGISTERS: u32 = 200;
const COUNTERS: u32 = 60;
/// The hottest registers get a large value now and then.
const LARGE_REGISTERS: u32 = 4;
const LARGE_SHARE: f64 = 0.002;
const RECONNECT_AFTER: Duration = Duration::from_millis(20);

pub struct Application {
    shared: Arc<Shared>,
    endpoint: Endpoint,
    /// With how often its gateway had been killed or started when it connected.
    connection: Option<(Connection, u64)>,
    dice: SmallRng,
    calls: Vec<Call>,
    /// The `cas` commands that follow the last pipeline's reads.
    swaps: Vec<Request>,
    is_lost: bool,
}

impl Application {
    pub fn new(shared: &Arc<Shared>, endpoint: Endpoint, seed: u64) -> Self {
        Self {
            shared: shared.clone(),
            endpoint,
            connection: None,
            dice: SmallRng::seed_from_u64(seed),
            calls: Vec::new(),
            swaps: Vec::new(),
            is_lost: false,
        }
    }

    pub fn stock(&mut self) {
        let registers = (0..REGISTERS).map(|number| (Key::Register(number), self.shared.fresh()));
        let counters = (0..COUNTERS).map(|number| (Key::Counter(number), 0));
        let set = |(key, value)| Request::new(key, Command::Set(value));
        let sets: Vec<Request> = registers.chain(counters).map(set).collect();
        self.call(&sets);
    }

    /// Whether it got an answer that makes no sense, after which it does nothing.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Sends one pipeline, and gives its length.
    pub fn act(&mut self) -> u64 {
        let mut requests: Vec<Request> = mem::take(&mut self.swaps);
        if self.dice.random_bool(LARGE_SHARE) {
            // First, or the gateway might wait for its replies to be read while this is being sent.
            let key: Key = Key::Register(self.dice.random_range(0..LARGE_REGISTERS));
            requests.insert(0, Request::new(key, Command::Set(LARGE + self.shared.fresh())));
        }
        for _ in 0..self.dice.random_range(1..=self.shared.load.depth) {
            requests.push(self.choose());
        }
        let replies: Vec<Reply> = self.call(&requests);
        for (request, reply) in requests.iter().zip(&replies) {
            if let (Command::Get, Some(_), &Answer::Value(old)) =
                (request.command, request.cas, &reply.answer)
            {
                let command: Command = Command::Cas { old, new: self.shared.fresh() };
                self.swaps.push(Request { key: request.key, command, cas: reply.cas });
            }
        }
        replies.len() as u64
    }

    /// Bursts make races, and rests leave a small machine time for the cluster's own work.
    pub fn rest(&mut self) {
        if self.dice.random_bool(0.1) {
            let longest: u64 = self.shared.load.longest_rest_ms;
            thread::sleep(Duration::from_millis(self.dice.random_range(0..longest)));
        }
    }

    fn choose(&mut self) -> Request {
        // A few keys are fought over, and many are written so rarely that only a move copies them.
        let rank: f64 = self.dice.random::<f64>().powi(5);
        let pick = |keys: u32| (rank * f64::from(keys)) as u32;
        let (register, counter) = (Key::Register(pick(REGISTERS)), Key::Counter(pick(COUNTERS)));
        let (key, command) = match self.dice.random_range(0..100) {
            0..15 => (register, Command::Set(self.shared.fresh())),
            15..20 => (register, Command::Add(self.shared.fresh())),
            // Half of them are never deleted, so that nothing excuses their loss.
            20..28 if pick(REGISTERS) % 2 == 0 => (register, Command::Delete),
            28..36 => return Request { key: register, command: Command::Get, cas: Some(0) },
            36..50 => (counter, Command::Incr),
            50..58 => (counter, Command::Get),
            58..68 => {
                self.shared.lock_tries.fetch_add(1, SeqCst);
                let newest: u32 = self.shared.newest_lock();
                (Key::Lock(newest - pick(newest)), Command::Add(self.shared.fresh()))
            }
            _ => (register, Command::Get),
        };
        Request::new(key, command)
    }

    /// Whatever was lost and never asked for again shows here.
    pub fn audit(&mut self) {
        let registers = (0..REGISTERS).map(Key::Register);
        let keys = registers.chain((0..COUNTERS).map(Key::Counter));
        for key in keys.chain((0..=self.shared.newest_lock()).map(Key::Lock)) {
            let commands: Vec<Command> = match key {
                Key::Register(_) => vec![Command::Get, Command::Add(self.shared.fresh())],
                Key::Counter(_) => vec![Command::Get, Command::Incr],
                Key::Lock(_) => vec![Command::Add(self.shared.fresh())],
            };
            let requests: Vec<Request> =
                commands.into_iter().map(|command| Request::new(key, command)).collect();
            self.call(&requests);
        }
    }

    /// Sends `requests` together, and gives their replies, or none while its gateway is dead.
    pub fn call(&mut self, requests: &[Request]) -> Vec<Reply> {
        let Endpoint { gateway, protocol, .. } = self.endpoint;
        let Some((mut connection, life)) = self.connection.take().or_else(|| self.connect()) else {
            thread::sleep(RECONNECT_AFTER);
            return Vec::new();
        };
        let start: Duration = self.shared.clock.elapsed();
        let mut broken: Option<io::Error> = connection.send(requests).err();
        let mut replies: Vec<Reply> = Vec::new();
        for request @ &Request { key, command, .. } in requests {
            let reply: Option<Reply> = match broken {
                None => connection.receive(request).map_err(|error| broken = Some(error)).ok(),
                Some(_) => None,
            };
            let reply: Reply = reply.unwrap_or_else(|| self.loss(life, broken.as_ref()).into());
            let (answer, end) = (reply.answer.clone(), self.shared.clock.elapsed());
            self.is_lost |= matches!(answer, Answer::Garbled(_));
            self.calls.push(Call { key, command, answer, gateway, protocol, start, end });
            replies.push(reply);
        }
        self.connection = (broken.is_none() && !self.is_lost).then_some((connection, life));
        replies
    }

    /// No fault but its gateway's death may cost a client its connection.
    fn loss(&self, life: u64, error: Option<&io::Error>) -> Answer {
        if self.shared.lives[self.endpoint.gateway].load(SeqCst) == life {
            Answer::Garbled(format!("the connection broke: {error:?}"))
        } else {
            Answer::Failed("the gateway was killed".to_owned())
        }
    }

    fn connect(&self) -> Option<(Connection, u64)> {
        let Endpoint { bucket, gateway, protocol }: Endpoint = self.endpoint;
        let life: u64 = self.shared.lives[gateway].load(SeqCst);
        if self.is_lost || life % 2 == 1 {
            return None;
        }
        let address = (Ipv4Addr::LOCALHOST, self.shared.ports[gateway]).into();
        let (name, secret) = &self.shared.logins[bucket];
        let opened = Connection::open(address, protocol, (name, secret), PATIENCE);
        let is_killed: bool = self.shared.lives[gateway].load(SeqCst) != life;
        (!is_killed).then(|| (opened.unwrap(), life))
    }

    pub fn into_calls(self) -> (usize, Vec<Call>) {
        (self.endpoint.bucket, self.calls)
    }
}
