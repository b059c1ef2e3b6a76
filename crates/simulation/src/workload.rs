//! The clients. They come in bursts, in which every gateway is asked about the same few keys at
//! once, and they write down every answer for the checker.

use std::{
    cell::{Cell, OnceCell, RefCell},
    io::{self, BufRead},
    rc::Rc,
    time::Duration,
};

use memdeck_checker::{
    record::{Op, OpKey, OpRecord, OpResult, Protocol},
    wire::{OpReply, OpRequest},
};

use crate::{
    direct::DirectClients,
    plan::{BucketFate, BucketPlan, SECRET},
    world::{ByteStream, ChangeSignal, Machine, Network, Scheduler},
};

const REGISTERS: usize = 16;
const COUNTERS: usize = 6;
/// A bucket's connections to one gateway. A fault can hold some up while the others go on.
const MAX_CONNECTIONS: usize = 3;
/// Of more gateways than this, about so many take part in a burst.
const BURST_GATEWAYS: usize = 6;

struct ClientConnection {
    stream: ByteStream,
    protocol: Protocol,
    input: Vec<u8>,
    /// How often its gateway had been killed when it connected.
    kills: u32,
}

impl ClientConnection {
    async fn read<T>(&mut self, parse: impl Fn(&mut &[u8]) -> io::Result<T>) -> io::Result<T> {
        self.stream.parse(&mut self.input, parse).await
    }
}

/// A bucket's connections to one gateway.
#[derive(Default)]
struct GatewayConnections {
    idle: RefCell<Vec<ClientConnection>>,
    busy: Cell<usize>,
}

struct BucketClients {
    plan: BucketPlan,
    /// False until a copy has filled it.
    is_open: Cell<bool>,
    /// By gateway. To the checker, direct clients use one more gateway, which has the last pool.
    pools: Vec<GatewayConnections>,
    direct: OnceCell<DirectClients>,
    calls: RefCell<Vec<OpRecord>>,
    locks: Cell<usize>,
}

/// What the clients of one burst fight over.
#[derive(Clone, Copy)]
struct HotKeys {
    register: OpKey,
    counter: OpKey,
    lock: OpKey,
}

pub struct Workload {
    clock: Rc<Scheduler>,
    network: Rc<Network>,
    buckets: Vec<BucketClients>,
    /// How often each gateway has been killed.
    kills: Vec<Cell<u32>>,
    last_value: Cell<u64>,
    is_stopped: Cell<bool>,
    finished: ChangeSignal,
    pub flushes: Cell<u64>,
}

impl Workload {
    pub fn new(
        (clock, network): (&Rc<Scheduler>, &Rc<Network>),
        buckets: &[BucketPlan],
        gateways: usize,
    ) -> Self {
        let clients = |plan: &BucketPlan| BucketClients {
            plan: *plan,
            is_open: (!plan.is_copy()).into(),
            pools: (0..=gateways).map(|_| GatewayConnections::default()).collect(),
            direct: OnceCell::new(),
            calls: RefCell::default(),
            locks: Cell::default(),
        };
        Self {
            clock: Rc::clone(clock),
            network: Rc::clone(network),
            buckets: buckets.iter().map(clients).collect(),
            kills: vec![Cell::default(); gateways],
            last_value: Cell::default(),
            is_stopped: true.into(),
            finished: ChangeSignal::default(),
            flushes: Cell::default(),
        }
    }

    pub fn note_kill(&self, gateway: usize) {
        self.kills[gateway].update(|kills| kills + 1);
    }

    pub fn take_calls(&self, bucket: usize) -> Vec<OpRecord> {
        self.buckets[bucket].calls.take()
    }

    pub fn open(&self, bucket: usize) {
        self.buckets[bucket].is_open.set(true);
    }

    fn open_buckets(&self) -> impl Iterator<Item = usize> {
        (0..self.buckets.len()).filter(|bucket| self.buckets[*bucket].is_open.get())
    }

    pub fn direct_clients(&self, bucket: usize) -> &OnceCell<DirectClients> {
        &self.buckets[bucket].direct
    }

    /// The number that stands for no gateway.
    pub fn directly(&self) -> usize {
        self.kills.len()
    }

    /// Stopping them waits for their calls in flight.
    pub async fn allow_direct_clients(&self, bucket: usize, are_allowed: bool) {
        let BucketClients { direct, pools, .. } = &self.buckets[bucket];
        direct.get().inspect(|direct| direct.are_allowed.set(are_allowed));
        let is_settled = || are_allowed || pools[self.directly()].busy.get() == 0;
        self.finished.until(|| is_settled().then_some(())).await;
    }

    pub fn fresh(&self) -> u64 {
        self.last_value.update(|value| value + 1);
        self.last_value.get()
    }

    pub fn keys(&self, bucket: usize) -> impl Iterator<Item = OpKey> + use<> {
        let BucketClients { plan, locks, .. } = &self.buckets[bucket];
        let (counters, locks) = if plan.is_flushed { (0, 0) } else { (COUNTERS, locks.get()) };
        let registers = (0..REGISTERS as u32).map(OpKey::Register);
        let counters = (0..counters as u32).map(OpKey::Counter);
        registers.chain(counters).chain((0..locks as u32).map(OpKey::Lock))
    }

    fn is_adopted(&self, bucket: usize, key: OpKey) -> bool {
        self.buckets[bucket].direct.get().is_some_and(|direct| direct.host_of(key).is_some())
    }

    /// Reads every register and counter, before the next writes cover up what a step has done.
    pub async fn read_all(&self, bucket: usize, gateway: usize) {
        let is_read = |key: &OpKey| !matches!(key, OpKey::Lock(_));
        let reads = self.keys(bucket).filter(is_read).map(|key| OpRequest::new(key, Op::Get));
        self.call(bucket, gateway, &reads.collect::<Vec<OpRequest>>()).await;
    }

    /// Gives every register and counter a value, and then has bursts come every so often.
    pub async fn start(self: &Rc<Self>) {
        for bucket in self.open_buckets() {
            let first = |key: OpKey| if let OpKey::Counter(_) = key { 0 } else { self.fresh() };
            let sets = self.keys(bucket).map(|key| OpRequest::new(key, Op::Set(first(key))));
            let (old, own): (Vec<_>, Vec<_>) = sets.partition(|it| self.is_adopted(bucket, it.key));
            self.call(bucket, self.directly(), &old).await;
            self.call(bucket, 0, &own).await;
        }
        self.is_stopped.set(false);
        let workload: Rc<Self> = Rc::clone(self);
        self.clock.spawn(Machine::Outside, async move {
            loop {
                workload.clock.sleep(workload.clock.millis(0..600)).await;
                workload.burst();
            }
        });
    }

    /// Waits for the calls in flight, and tries every key once more through every gateway.
    pub async fn finish(&self) {
        self.is_stopped.set(true);
        for pool in self.buckets.iter().flat_map(|bucket| &bucket.pools) {
            self.finished.until(|| (pool.busy.get() == 0).then_some(())).await;
        }
        for bucket in self.open_buckets() {
            for gateway in 0..self.kills.len() {
                self.read_all(bucket, gateway).await;
            }
            let write = |key: OpKey| match key {
                OpKey::Counter(_) => OpRequest::new(key, Op::Incr),
                _ => OpRequest::new(key, Op::Add(self.fresh())),
            };
            self.call(bucket, 0, &self.keys(bucket).map(write).collect::<Vec<OpRequest>>()).await;
        }
    }

    /// Starts a burst in any bucket.
    pub fn burst(self: &Rc<Self>) {
        self.burst_in(self.clock.below(self.buckets.len()));
    }

    pub fn burst_in(self: &Rc<Self>, bucket: usize) {
        let BucketClients { plan, is_open, pools, direct, locks, .. } = &self.buckets[bucket];
        if self.is_stopped.get() || !is_open.get() {
            return;
        }
        let (clock, has_direct) =
            (&self.clock, direct.get().is_some_and(|it| it.are_allowed.get()));
        locks.update(|locks| locks + usize::from(locks == 0 || clock.chance(0.3)));
        let hot = HotKeys {
            register: OpKey::Register(clock.below(REGISTERS) as u32),
            counter: OpKey::Counter(clock.below(COUNTERS) as u32),
            lock: OpKey::Lock(locks.get() as u32 - 1),
        };
        for (gateway, pool) in pools.iter().enumerate() {
            let is_direct: bool = gateway == self.directly();
            let rests: bool =
                pools.len() > BURST_GATEWAYS && clock.below(pools.len()) >= BURST_GATEWAYS;
            if rests || pool.busy.get() >= MAX_CONNECTIONS || (is_direct && !has_direct) {
                continue;
            }
            pool.busy.update(|busy| busy + 1);
            // Those that move get more bursts.
            let chance: f64 = if plan.fate == BucketFate::Stays { 0.08 } else { 0.02 };
            let flushes: bool = plan.is_flushed && !is_direct && clock.chance(chance);
            let workload: Rc<Self> = Rc::clone(self);
            clock.spawn(Machine::Outside, async move {
                if flushes {
                    workload.flush(bucket, gateway).await;
                }
                workload.work(bucket, gateway, hot).await;
                workload.buckets[bucket].pools[gateway].busy.update(|busy| busy - 1);
                workload.finished.notify();
            });
        }
    }

    /// Deletes or else sets the register that has the key `stored`, if it is one.
    pub fn overwrite(self: &Rc<Self>, bucket: usize, stored: &[u8]) {
        let is_named =
            |number: &u32| stored.ends_with(OpKey::Register(*number).to_string().as_bytes());
        let Some(number) = (0..REGISTERS as u32).find(is_named) else { return };
        let command: Op = if number % 2 == 0 { Op::Delete } else { Op::Set(self.fresh()) };
        let (workload, gateway) = (Rc::clone(self), self.clock.below(self.kills.len()));
        if self.is_stopped.get() || !self.buckets[bucket].is_open.get() {
            return;
        }
        self.buckets[bucket].pools[gateway].busy.update(|busy| busy + 1);
        self.clock.spawn(Machine::Outside, async move {
            workload
                .call(bucket, gateway, &[OpRequest::new(OpKey::Register(number), command)])
                .await;
            workload.buckets[bucket].pools[gateway].busy.update(|busy| busy - 1);
            workload.finished.notify();
        });
    }

    async fn work(&self, bucket: usize, gateway: usize, hot: HotKeys) {
        let mut requests: Vec<OpRequest> = Vec::new();
        for _ in 0..2 + self.clock.below(2) {
            self.clock.sleep(self.clock.micros(0..1500)).await;
            requests.extend((0..=self.clock.below(3)).map(|_| self.choose(bucket, hot)));
            let replies: Vec<OpReply> = self.call(bucket, gateway, &requests).await;
            let swap = |(request, reply): (&OpRequest, OpReply)| match (request, reply.answer) {
                (&OpRequest { key, command: Op::Get, cas: Some(_) }, OpResult::Value(old)) => {
                    let command: Op = Op::Cas { old, new: self.fresh() };
                    Some(OpRequest { key, command, cas: reply.cas })
                }
                _ => None,
            };
            requests = requests.iter().zip(replies).filter_map(swap).collect();
        }
    }

    fn choose(&self, bucket: usize, HotKeys { register, counter, lock }: HotKeys) -> OpRequest {
        let kinds: usize = if self.buckets[bucket].plan.is_flushed { 70 } else { 100 };
        let (key, command) = match self.clock.below(kinds) {
            0..18 => (register, Op::Set(self.fresh())),
            18..21 => (register, Op::Add(self.fresh())),
            // Half of them are never deleted, so that nothing excuses their loss.
            21..29 if matches!(register, OpKey::Register(number) if number % 2 == 0) => {
                (register, Op::Delete)
            }
            21..47 => (register, Op::Get),
            47..54 => return OpRequest { key: register, command: Op::Get, cas: Some(0) },
            54..70 => (OpKey::Register(self.clock.below(REGISTERS) as u32), Op::Get),
            70..88 => (counter, Op::Incr),
            88..94 => (counter, Op::Get),
            _ => (lock, Op::Add(self.fresh())),
        };
        OpRequest::new(key, command)
    }

    /// None while the gateway is dead, or has no snapshot to check a login against.
    async fn connect(
        &self,
        bucket: usize,
        gateway: usize,
        protocol: Protocol,
    ) -> Option<ClientConnection> {
        let stream = self.network.connect(Machine::Outside, Machine::Gateway(gateway)).await?;
        stream.write(&protocol.login(self.buckets[bucket].plan.name, SECRET));
        let kills: u32 = self.kills[gateway].get();
        let mut connection = ClientConnection { stream, protocol, input: Vec::new(), kills };
        connection.read(|input| protocol.read_login(input)).await.ok()?.then_some(connection)
    }

    /// No fault but its gateway's death may cost a client its connection.
    fn loss(&self, gateway: usize, connection: &ClientConnection, error: &io::Error) -> OpResult {
        match self.kills[gateway].get() == connection.kills {
            true => OpResult::Garbled(format!("the connection broke: {error}")),
            false => OpResult::Failed("the gateway was killed".to_owned()),
        }
    }

    /// Sends `requests` together, and gives their replies, or none if there is no connection.
    async fn call(&self, bucket: usize, gateway: usize, requests: &[OpRequest]) -> Vec<OpReply> {
        if gateway == self.directly() {
            return self.call_directly(bucket, requests).await;
        }
        self.call_in_parts(bucket, gateway, &[requests], Duration::ZERO).await
    }

    /// Likewise, with a `pause` between the parts, in which it reads no reply.
    pub async fn call_in_parts(
        &self,
        bucket: usize,
        gateway: usize,
        parts: &[&[OpRequest]],
        pause: Duration,
    ) -> Vec<OpReply> {
        let BucketClients { pools, calls, .. } = &self.buckets[bucket];
        let idle: Option<ClientConnection> = pools[gateway].idle.borrow_mut().pop();
        let connection: Option<ClientConnection> = match idle {
            Some(idle) if idle.kills == self.kills[gateway].get() => Some(idle),
            _ => self.connect(bucket, gateway, self.clock.pick(&Protocol::ALL)).await,
        };
        let Some(mut connection) = connection else { return Vec::new() };
        let (protocol, start) = (connection.protocol, self.clock.elapsed());
        for (number, part) in parts.iter().enumerate() {
            if number > 0 {
                self.clock.sleep(pause).await;
            }
            connection.stream.write(&protocol.pipeline(part).expect("memory takes every write"));
        }
        let mut replies: Vec<OpReply> = Vec::new();
        for request @ &OpRequest { key, command, .. } in parts.iter().copied().flatten() {
            let reply = connection.read(|input| protocol.read(request, input)).await;
            let reply =
                reply.unwrap_or_else(|error| self.loss(gateway, &connection, &error).into());
            let (answer, end) = (reply.answer.clone(), self.clock.elapsed());
            calls.borrow_mut().push(OpRecord {
                key,
                command,
                answer,
                gateway,
                protocol,
                start,
                end,
            });
            replies.push(reply);
        }
        pools[gateway].idle.borrow_mut().push(connection);
        replies
    }

    /// One at a time. A request that is not sent is not recorded, and its reply is a failure.
    async fn call_directly(&self, bucket: usize, requests: &[OpRequest]) -> Vec<OpReply> {
        let BucketClients { direct, calls, .. } = &self.buckets[bucket];
        let (Some(direct), gateway) = (direct.get(), self.directly()) else { return Vec::new() };
        let mut replies: Vec<OpReply> = Vec::new();
        for request @ &OpRequest { key, command, .. } in requests {
            let protocol: Protocol = self.clock.pick(&[Protocol::Text, Protocol::Meta]);
            let start: Duration = self.clock.elapsed();
            let reply: Option<OpReply> = direct.call(protocol, request).await;
            if let Some(OpReply { answer, .. }) = &reply {
                let (answer, end) = (answer.clone(), self.clock.elapsed());
                let call = OpRecord { key, command, answer, gateway, protocol, start, end };
                calls.borrow_mut().push(call);
            }
            replies.push(reply.unwrap_or_else(|| OpResult::Failed(String::new()).into()));
        }
        replies
    }

    /// To the checker, a flush is a delete of every key.
    async fn flush(&self, bucket: usize, gateway: usize) {
        let protocol: Protocol = Protocol::Text;
        let Some(mut connection) = self.connect(bucket, gateway, protocol).await else { return };
        let start: Duration = self.clock.elapsed();
        connection.stream.write(b"flush_all\r\n");
        let read_line = |input: &mut &[u8]| {
            let mut line: String = String::new();
            input.read_line(&mut line)?;
            line.strip_suffix("\r\n").map(str::to_owned).ok_or(io::ErrorKind::UnexpectedEof.into())
        };
        let answer: OpResult = match connection.read(read_line).await {
            Ok(line) if line == "OK" => OpResult::Done,
            Ok(line) if line.starts_with("SERVER_ERROR ") => OpResult::Failed(line),
            Ok(line) => OpResult::Garbled(line),
            Err(error) => self.loss(gateway, &connection, &error),
        };
        self.flushes.update(|flushes| flushes + u64::from(answer == OpResult::Done));
        let (command, end) = (Op::Delete, self.clock.elapsed());
        for key in self.keys(bucket) {
            let call =
                OpRecord { key, command, answer: answer.clone(), gateway, protocol, start, end };
            self.buckets[bucket].calls.borrow_mut().push(call);
        }
    }
}
