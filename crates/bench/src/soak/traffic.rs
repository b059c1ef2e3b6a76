//! The soak's applications: threads that write down every call, and reconnect when they must.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use memdeck_checker::record::{
    Exception, Exemption, Op, OpHistory, OpKey, OpRecord, OpResult, Protocol,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::load::REPLY_LIMIT;

const KEYS: u32 = 2000;
/// A client sends this many calls, and rests. Six clients come to about 1,500 calls a second.
const BURST: usize = 5;
const REST: Duration = Duration::from_millis(19);
const RECONNECT_AFTER: Duration = Duration::from_millis(100);
/// How long a node may take to run what a killed gateway had sent.
const IN_FLIGHT: Duration = Duration::from_secs(1);

struct SoakClock {
    clock: Instant,
    stopping: AtomicBool,
    /// No two writes store the same value.
    values: AtomicU64,
}

/// A client of each bucket at each gateway.
pub struct SoakTraffic {
    shared: Arc<SoakClock>,
    clients: Vec<(&'static str, JoinHandle<Vec<OpRecord>>)>,
    histories: Vec<OpHistory>,
}

impl SoakTraffic {
    pub fn start(gateways: &[SocketAddr], logins: &[(&'static str, String)]) -> Self {
        let (stopping, values) = (false.into(), 0.into());
        let shared = Arc::new(SoakClock { clock: Instant::now(), stopping, values });
        let mut traffic: Self = Self { shared, clients: Vec::new(), histories: Vec::new() };
        for &(bucket, ref secret) in logins {
            traffic.histories.push(OpHistory { bucket, calls: Vec::new(), windows: Vec::new() });
            for (gateway, &address) in gateways.iter().enumerate() {
                let application: SoakClient = SoakClient {
                    shared: traffic.shared.clone(),
                    gateway,
                    address,
                    login: format!("{bucket} {secret}"),
                    rng: SmallRng::seed_from_u64(traffic.clients.len() as u64),
                    calls: Vec::new(),
                };
                traffic.clients.push((bucket, thread::spawn(move || application.run())));
            }
        }
        traffic
    }

    /// To the checker, a flush is a delete of every key.
    pub async fn note_flush<T>(
        &mut self,
        bucket: &str,
        flush: impl Future<Output = Result<T>>,
    ) -> Result<()> {
        let start: Duration = self.shared.clock.elapsed();
        flush.await?;
        let end: Duration = self.shared.clock.elapsed();
        let delete = |key: OpKey| text_call(key, Op::Delete, OpResult::Done, 0, start..end);
        self.add(bucket, (0..KEYS).map(OpKey::Register).map(delete).collect());
        Ok(())
    }

    /// Stops the clients, and gives each bucket's history.
    pub fn finish(&mut self) -> Result<Vec<OpHistory>> {
        self.shared.stopping.store(true, Relaxed);
        for (bucket, thread) in std::mem::take(&mut self.clients) {
            self.add(bucket, thread.join().map_err(|_| anyhow!("a client has panicked"))?);
        }
        Ok(std::mem::take(&mut self.histories))
    }

    fn add(&mut self, bucket: &str, calls: Vec<OpRecord>) {
        if let Some(history) = self.histories.iter_mut().find(|history| history.bucket == bucket) {
            history.windows.extend(calls.iter().filter_map(window_of_kill));
            history.calls.extend(calls);
        }
    }
}

fn text_call(
    key: OpKey,
    command: Op,
    answer: OpResult,
    gateway: usize,
    time: Range<Duration>,
) -> OpRecord {
    let Range { start, end } = time;
    OpRecord { key, command, answer, gateway, protocol: Protocol::Text, start, end }
}

/// A gateway that was killed with a write in flight could not have it fenced.
fn window_of_kill(call: &OpRecord) -> Option<Exemption> {
    let OpRecord { answer: OpResult::Failed(cause), gateway, end, .. } = call else { return None };
    let (exception, gateway) = (Exception::Unfenced, *gateway);
    let window: Exemption = Exemption { exception, gateway, start: *end, end: *end + IN_FLIGHT };
    (!cause.starts_with("SERVER_ERROR ")).then_some(window)
}

struct SoakClient {
    shared: Arc<SoakClock>,
    gateway: usize,
    address: SocketAddr,
    login: String,
    rng: SmallRng,
    calls: Vec<OpRecord>,
}

impl SoakClient {
    fn run(mut self) -> Vec<OpRecord> {
        while !self.shared.stopping.load(Relaxed) {
            if self.connect_and_work().is_err() {
                thread::sleep(RECONNECT_AFTER);
            }
        }
        self.calls
    }

    fn connect_and_work(&mut self) -> io::Result<()> {
        let stream: TcpStream = TcpStream::connect(self.address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_LIMIT))?;
        let mut stream: BufReader<TcpStream> = BufReader::new(stream);
        if ask(&mut stream, &set("auth", &self.login))? != "STORED" {
            return Err(io::Error::other("the login was refused"));
        }
        while !self.shared.stopping.load(Relaxed) {
            (0..BURST).try_for_each(|_| self.call(&mut stream))?;
            thread::sleep(REST);
        }
        Ok(())
    }

    fn call(&mut self, stream: &mut BufReader<TcpStream>) -> io::Result<()> {
        // A few keys are fought over, and many are written so rarely that an old copy would last.
        let key = OpKey::Register((self.rng.random::<f64>().powi(3) * f64::from(KEYS)) as u32);
        let command: Op = match self.rng.random_range(0..100) {
            0..25 => Op::Set(self.shared.values.fetch_add(1, Relaxed)),
            25..28 => Op::Delete,
            _ => Op::Get,
        };
        let start: Duration = self.shared.clock.elapsed();
        let outcome: io::Result<OpResult> = exchange(stream, key, command);
        let end: Duration = self.shared.clock.elapsed();
        let failed = |error: &io::Error| OpResult::Failed(error.to_string());
        let answer: OpResult = outcome.as_ref().map_or_else(failed, OpResult::clone);
        self.calls.push(text_call(key, command, answer, self.gateway, start..end));
        outcome.map(drop)
    }
}

fn exchange(stream: &mut BufReader<TcpStream>, key: OpKey, command: Op) -> io::Result<OpResult> {
    let request: String = match command {
        Op::Set(value) => set(&key.to_string(), &format!("{value:0100}")),
        Op::Delete => format!("delete {key}\r\n"),
        _ => format!("get {key}\r\n"),
    };
    let reply: String = ask(stream, &request)?;
    Ok(match (command, reply.as_str()) {
        (_, error) if error.starts_with("SERVER_ERROR ") => OpResult::Failed(reply),
        (Op::Set(_), "STORED") | (Op::Delete, "DELETED") => OpResult::Done,
        (Op::Get, "END") | (Op::Delete, "NOT_FOUND") => OpResult::Absent,
        (Op::Get, header) if header == format!("VALUE {key} 0 100") => {
            let (text, end) = (line(stream)?, line(stream)?);
            let value: Option<u64> = text.parse().ok().filter(|_| end == "END");
            value.map_or(OpResult::Garbled(text), OpResult::Value)
        }
        _ => OpResult::Garbled(reply),
    })
}

fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())
}

fn ask(stream: &mut BufReader<TcpStream>, request: &str) -> io::Result<String> {
    stream.get_mut().write_all(request.as_bytes())?;
    line(stream)
}

fn line(stream: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut line: String = String::new();
    stream.read_line(&mut line)?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
}
