//! One client: it sends random commands in pipelines, and writes down every answer.

use std::{
    io, mem,
    net::Ipv4Addr,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::Duration,
};

use memdeck_checker::{
    record::{DIRECT, Op, OpKey, OpRecord, OpResult, Successes},
    wire::{LARGE, OpReply, OpRequest, TestClient},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::traffic::{Endpoint, TrafficState};
use crate::{adoption::server_of, harness::PATIENCE};

const REGISTERS: u32 = 200;
pub const COUNTERS: u32 = 60;
/// The hottest registers get a large value now and then.
const LARGE_REGISTERS: u32 = 4;
const LARGE_SHARE: f64 = 0.002;
const RECONNECT_AFTER: Duration = Duration::from_millis(20);

/// The registers, and every counter so far.
pub fn stocked_keys(shared: &TrafficState) -> impl Iterator<Item = OpKey> + use<> {
    let counters: u32 = shared.first_counter.load(SeqCst) + COUNTERS;
    (0..REGISTERS).map(OpKey::Register).chain((0..counters).map(OpKey::Counter))
}

pub struct Application {
    shared: Arc<TrafficState>,
    endpoint: Endpoint,
    /// To its gateway, or to each old server. With how often the gateway had been killed or started
    /// when it connected.
    connection: Option<(Vec<TestClient>, u64)>,
    dice: SmallRng,
    calls: Vec<OpRecord>,
    pub successes: Successes,
    /// The `cas` commands that follow the last pipeline's reads.
    swaps: Vec<OpRequest>,
    is_lost: bool,
}

impl Application {
    pub fn new(shared: &Arc<TrafficState>, endpoint: Endpoint, seed: u64) -> Self {
        Self {
            shared: shared.clone(),
            endpoint,
            connection: None,
            dice: SmallRng::seed_from_u64(seed),
            calls: Vec::new(),
            successes: Successes::default(),
            swaps: Vec::new(),
            is_lost: false,
        }
    }

    pub fn stock(&mut self) {
        let registers = (0..REGISTERS).map(|number| (OpKey::Register(number), self.shared.fresh()));
        let counters = (0..COUNTERS).map(|number| (OpKey::Counter(number), 0));
        let set = |(key, value)| OpRequest::new(key, Op::Set(value));
        let sets: Vec<OpRequest> = registers.chain(counters).map(set).collect();
        self.call(&sets);
    }

    /// Stores the counters that follow those in use.
    pub fn stock_next_counters(&mut self) {
        let first: u32 = self.shared.first_counter.load(SeqCst) + COUNTERS;
        let set = |number: u32| OpRequest::new(OpKey::Counter(number), Op::Set(0));
        let sets: Vec<OpRequest> = (first..first + COUNTERS).map(set).collect();
        self.call(&sets);
    }

    /// Whether it got an answer that makes no sense, after which it does nothing.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Sends one pipeline, and gives its length.
    pub fn act(&mut self) -> u64 {
        let mut requests: Vec<OpRequest> = mem::take(&mut self.swaps);
        if self.dice.random_bool(LARGE_SHARE) {
            // First, or the gateway might wait for its replies to be read while this is being sent.
            let key: OpKey = OpKey::Register(self.dice.random_range(0..LARGE_REGISTERS));
            requests.insert(0, OpRequest::new(key, Op::Set(LARGE + self.shared.fresh())));
        }
        for _ in 0..self.dice.random_range(1..=self.shared.load.depth) {
            requests.push(self.choose());
        }
        let replies: Vec<OpReply> = self.call(&requests);
        for (request, reply) in requests.iter().zip(&replies) {
            if let (Op::Get, Some(_), &OpResult::Value(old)) =
                (request.command, request.cas, &reply.answer)
            {
                let command: Op = Op::Cas { old, new: self.shared.fresh() };
                self.swaps.push(OpRequest { key: request.key, command, cas: reply.cas });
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

    fn choose(&mut self) -> OpRequest {
        // A few keys are fought over, and many are written so rarely that only a move copies them.
        let rank: f64 = self.dice.random::<f64>().powi(5);
        let pick = |keys: u32| (rank * f64::from(keys)) as u32;
        let register: OpKey = OpKey::Register(pick(REGISTERS));
        let counter: OpKey =
            OpKey::Counter(self.shared.first_counter.load(SeqCst) + pick(COUNTERS));
        let (key, command) = match self.dice.random_range(0..100) {
            0..15 => (register, Op::Set(self.shared.fresh())),
            15..20 => (register, Op::Add(self.shared.fresh())),
            // Half of them are never deleted, so that nothing excuses their loss.
            20..28 if pick(REGISTERS) % 2 == 0 => (register, Op::Delete),
            28..36 => return OpRequest { key: register, command: Op::Get, cas: Some(0) },
            36..50 => (counter, Op::Incr),
            50..58 => (counter, Op::Get),
            58..68 => {
                self.shared.lock_tries.fetch_add(1, SeqCst);
                let newest: u32 = self.shared.newest_lock();
                (OpKey::Lock(newest - pick(newest)), Op::Add(self.shared.fresh()))
            }
            _ => (register, Op::Get),
        };
        OpRequest::new(key, command)
    }

    /// Whatever was lost and never asked for again shows here.
    pub fn audit(&mut self) {
        for key in
            stocked_keys(&self.shared).chain((0..=self.shared.newest_lock()).map(OpKey::Lock))
        {
            let commands: Vec<Op> = match key {
                OpKey::Register(_) => vec![Op::Get, Op::Add(self.shared.fresh())],
                OpKey::Counter(_) => vec![Op::Get, Op::Incr],
                OpKey::Lock(_) => vec![Op::Add(self.shared.fresh())],
            };
            let requests: Vec<OpRequest> =
                commands.into_iter().map(|command| OpRequest::new(key, command)).collect();
            self.call(&requests);
        }
    }

    /// Sends `requests` together, and gives their replies, or none while its gateway is dead.
    pub fn call(&mut self, requests: &[OpRequest]) -> Vec<OpReply> {
        let Endpoint { gateway, protocol, .. } = self.endpoint;
        let Some((mut connection, life)) = self.connection.take().or_else(|| self.connect()) else {
            thread::sleep(RECONNECT_AFTER);
            return Vec::new();
        };
        let start: Duration = self.shared.clock.elapsed();
        let servers: usize = connection.len();
        let server = |request: &OpRequest| server_of(&request.key.to_string(), servers);
        let mut runs = requests.chunk_by(|one, next| server(one) == server(next));
        let mut broken: Option<io::Error> =
            runs.try_for_each(|run| connection[server(&run[0])].send(run)).err();
        let mut replies: Vec<OpReply> = Vec::new();
        for request @ &OpRequest { key, command, .. } in requests {
            let reply: Option<OpReply> = match broken {
                None => {
                    let reply = connection[server(request)].receive(request);
                    reply.map_err(|error| broken = Some(error)).ok()
                }
                Some(_) => None,
            };
            let reply: OpReply = reply.unwrap_or_else(|| self.loss(life, broken.as_ref()).into());
            let (answer, end) = (reply.answer.clone(), self.shared.clock.elapsed());
            self.is_lost |= matches!(answer, OpResult::Garbled(_));
            let call: OpRecord = OpRecord { key, command, answer, gateway, protocol, start, end };
            self.successes.count(&call);
            self.calls.push(call);
            replies.push(reply);
        }
        self.connection = (broken.is_none() && !self.is_lost).then_some((connection, life));
        replies
    }

    /// No fault but its gateway's death may cost a client its connection.
    fn loss(&self, life: u64, error: Option<&io::Error>) -> OpResult {
        if self.shared.lives[self.endpoint.gateway].load(SeqCst) == life {
            OpResult::Garbled(format!("the connection broke: {error:?}"))
        } else {
            OpResult::Failed("the gateway was killed".to_owned())
        }
    }

    fn connect(&self) -> Option<(Vec<TestClient>, u64)> {
        let Endpoint { bucket, gateway, protocol }: Endpoint = self.endpoint;
        let life: u64 = self.shared.lives[gateway].load(SeqCst);
        if self.is_lost || life % 2 == 1 {
            return None;
        } else if gateway == DIRECT {
            let ports = self.shared.old_ports[bucket].iter();
            let open =
                |&port| TestClient::connect((Ipv4Addr::LOCALHOST, port).into(), protocol, PATIENCE);
            return Some((ports.map(|port| open(port).unwrap()).collect(), life));
        }
        let address = (Ipv4Addr::LOCALHOST, self.shared.ports[gateway]).into();
        let (name, secret) = &self.shared.logins[bucket];
        let opened = TestClient::open(address, protocol, (name, secret), PATIENCE);
        let is_killed: bool = self.shared.lives[gateway].load(SeqCst) != life;
        (!is_killed).then(|| (vec![opened.unwrap()], life))
    }

    pub fn into_calls(self) -> (usize, Vec<OpRecord>) {
        (self.endpoint.bucket, self.calls)
    }
}
