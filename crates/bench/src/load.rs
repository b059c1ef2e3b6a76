//! The load generator. Every request and the exact reply that it must get are made beforehand, so
//! a turn costs little more than its system calls, and still checks every byte.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time,
};

use crate::{report::percentile, usage::CpuMeter};

pub const CONNECTIONS: usize = 64;
/// The different exchanges that a load cycles through.
const EXCHANGES: usize = 4096;
/// Before each turn, for buffers to grow and connections to the nodes to open.
pub const WARM_UP: Duration = Duration::from_millis(100);
/// How long after its end a turn may still wait for replies.
pub const REPLY_LIMIT: Duration = Duration::from_secs(20);

/// What each connection sends, again and again, waiting for the replies in between.
pub struct Load {
    pub name: &'static str,
    pub keys: usize,
    pub value_bytes: usize,
    keys_per_get: usize,
    /// Requests sent together.
    pipeline: usize,
    /// The share of requests that are sets.
    pub sets: f64,
}

pub const ONE_KEY: Load = Load {
    name: "one key",
    keys: 10_000,
    value_bytes: 100,
    keys_per_get: 1,
    pipeline: 1,
    sets: 0.1,
};
pub const PIPELINES: Load = Load { name: "pipelines of 32", pipeline: 32, ..ONE_KEY };
pub const SETS: Load = Load { name: "sets", sets: 1.0, ..ONE_KEY };
pub const MULTI_GETS: Load = Load { name: "20-key gets", keys_per_get: 20, sets: 0.0, ..ONE_KEY };
pub const VALUES_OF_20_KB: Load =
    Load { name: "20 KB values", keys: 500, value_bytes: 20 * 1024, ..ONE_KEY };
pub const LARGE_GETS: Load =
    Load { name: "500 KB gets", keys: 24, value_bytes: 500 * 1024, sets: 0.0, ..ONE_KEY };
pub const LOADS: [Load; 4] = [ONE_KEY, MULTI_GETS, PIPELINES, VALUES_OF_20_KB];

/// Bytes to send, and the bytes that must come back.
#[derive(Default)]
pub struct Exchange {
    pub request: Vec<u8>,
    pub reply: Vec<u8>,
}

impl Exchange {
    pub fn new(request: &str, reply: &str) -> Self {
        Self { request: request.into(), reply: reply.into() }
    }

    /// For an exchange that is not timed, and has no other limit on its wait.
    pub async fn perform_in_time(&self, stream: &mut TcpStream) -> Result<()> {
        let mut buffer: [u8; 4096] = [0; 4096];
        let performing = time::timeout(REPLY_LIMIT, self.perform(stream, &mut buffer));
        performing.await.context("a reply never came")?
    }

    /// `buffer` is scratch space of any size.
    pub async fn perform(&self, stream: &mut TcpStream, buffer: &mut [u8]) -> Result<()> {
        stream.write_all(&self.request).await?;
        let mut due = &self.reply[..];
        while !due.is_empty() {
            let length = stream.read(buffer).await?;
            due = strip_reply(due, &buffer[..length])?;
        }
        Ok(())
    }

    /// Reads the reply, and leaves in `stream` what follows it.
    pub async fn read_reply(&self, stream: &mut (impl AsyncBufRead + Unpin)) -> Result<()> {
        let mut due: &[u8] = &self.reply;
        while !due.is_empty() {
            let came: &[u8] = stream.fill_buf().await?;
            let length: usize = came.len().min(due.len());
            due = strip_reply(due, &came[..length])?;
            stream.consume(length);
        }
        Ok(())
    }
}

/// What is still due after the bytes that `came`.
fn strip_reply<'a>(due: &'a [u8], came: &[u8]) -> Result<&'a [u8]> {
    ensure!(!came.is_empty(), "the server closed the connection");
    let Some(rest) = due.strip_prefix(came) else {
        let same = due.iter().zip(came).take_while(|(a, b)| a == b).count();
        let near = |bytes: &[u8]| {
            let bytes = &bytes[same.saturating_sub(20)..];
            bytes[..bytes.len().min(80)].escape_ascii().to_string()
        };
        bail!("wrong reply: `{}` in place of `{}`", near(came), near(due));
    };
    Ok(rest)
}

/// A load, made ready to play.
#[derive(Clone)]
pub struct Script {
    pub exchanges: Arc<[Exchange]>,
    /// The sets that make every get a hit.
    filling: Arc<[Exchange]>,
    pub stored_keys: usize,
    requests_per_exchange: usize,
    keys_per_request: usize,
}

impl Load {
    pub fn script(&self) -> Script {
        self.script_expecting(None)
    }

    /// The same requests for the floor, which answers every get as it does the sample.
    pub fn floor_script(&self) -> Script {
        let [get, _]: [Exchange; 2] = self.sample_get_and_set();
        self.script_expecting(Some(&get.reply))
    }

    /// Each is as long as every other of its kind, and so is its reply.
    pub fn sample_get_and_set(&self) -> [Exchange; 2] {
        let [mut get, mut set]: [Exchange; 2] = Default::default();
        self.add_get(&mut get, 0..self.keys_per_get);
        self.add_set(&mut set, 0);
        [get, set]
    }

    fn script_expecting(&self, reply_to_gets: Option<&[u8]>) -> Script {
        let mut random = SmallRng::seed_from_u64(1);
        let mut exchange = || {
            let mut exchange = Exchange::default();
            for _ in 0..self.pipeline {
                if random.random_bool(self.sets) {
                    self.add_set(&mut exchange, random.random_range(0..self.keys));
                } else {
                    let keys = rand::seq::index::sample(&mut random, self.keys, self.keys_per_get);
                    let earlier: usize = exchange.reply.len();
                    self.add_get(&mut exchange, keys.into_iter());
                    if let Some(reply) = reply_to_gets {
                        exchange.reply.truncate(earlier);
                        exchange.reply.extend_from_slice(reply);
                    }
                }
            }
            exchange
        };
        let exchanges = (0..EXCHANGES.min(self.keys)).map(|_| exchange()).collect();
        let filling = (0..self.keys).step_by(100).map(|first| {
            let mut exchange = Exchange::default();
            (first..self.keys.min(first + 100)).for_each(|key| self.add_set(&mut exchange, key));
            exchange
        });
        Script {
            exchanges,
            filling: filling.collect(),
            stored_keys: self.keys,
            requests_per_exchange: self.pipeline,
            keys_per_request: self.keys_per_get,
        }
    }

    /// A key's value never changes, and is unlike any other key's.
    pub fn item(&self, number: usize) -> (String, String) {
        let key = format!("bench:{:05}:item:{number:08}", self.value_bytes);
        let mut value = key.repeat(self.value_bytes.div_ceil(key.len()));
        value.truncate(self.value_bytes);
        (key, value)
    }

    fn add_set(&self, exchange: &mut Exchange, number: usize) {
        let (key, value) = self.item(number);
        exchange.request.extend(format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()).bytes());
        exchange.reply.extend(b"STORED\r\n");
    }

    fn add_get(&self, exchange: &mut Exchange, numbers: impl Iterator<Item = usize>) {
        exchange.request.extend(b"get");
        for (key, value) in numbers.map(|number| self.item(number)) {
            exchange.request.extend(format!(" {key}").bytes());
            exchange.reply.extend(format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len()).bytes());
        }
        exchange.request.extend(b"\r\n");
        exchange.reply.extend(b"END\r\n");
    }
}

/// What one turn measured.
pub struct TurnResult {
    pub requests_per_second: f64,
    /// From sending an exchange, be it a whole pipeline, to the last byte of its reply.
    pub p50_us: f64,
    pub p99_us: f64,
    /// The server process's CPU time for each request.
    pub cpu_us: f64,
    /// Keys read or written, the warm-up's included, for comparing with the server's own count.
    pub keys: u64,
}

impl Script {
    /// Stores every key.
    pub async fn fill(&self, server: SocketAddr) -> Result<()> {
        let mut stream = connect(server).await?;
        for exchange in self.filling.iter() {
            exchange.perform_in_time(&mut stream).await?;
        }
        Ok(())
    }

    pub fn keys_per_exchange(&self) -> usize {
        self.requests_per_exchange * self.keys_per_request
    }

    /// Plays the load against the process `pid` at `server`.
    pub async fn play(&self, server: SocketAddr, pid: u32, length: Duration) -> Result<TurnResult> {
        let mut streams = Vec::new();
        for _ in 0..CONNECTIONS {
            streams.push((connect(server).await?, vec![0; 64 << 10]));
        }
        let warm_up = self.drive(&mut streams, WARM_UP).await?.len();
        let (meter, start) = (CpuMeter::start(pid)?, Instant::now());
        let times = self.drive(&mut streams, length).await?;
        let (elapsed, cpu) = (start.elapsed(), meter.elapsed()?);

        let requests = (times.len() * self.requests_per_exchange) as f64;
        let microseconds = || times.iter().map(|time| time.as_secs_f64() * 1e6);
        Ok(TurnResult {
            requests_per_second: requests / elapsed.as_secs_f64(),
            p50_us: percentile(microseconds(), 0.5),
            p99_us: percentile(microseconds(), 0.99),
            cpu_us: cpu.as_secs_f64() * 1e6 / requests,
            keys: ((warm_up + times.len()) * self.keys_per_exchange()) as u64,
        })
    }

    /// Keeps every connection busy for `length`, and returns each exchange's time.
    async fn drive(
        &self,
        streams: &mut Vec<(TcpStream, Vec<u8>)>,
        length: Duration,
    ) -> Result<Vec<Duration>> {
        let end = Instant::now() + length;
        let mut clients = JoinSet::new();
        for (place, (mut stream, mut buffer)) in streams.drain(..).enumerate() {
            let exchanges = self.exchanges.clone();
            clients.spawn(async move {
                let (mut times, mut sent) = (Vec::new(), Instant::now());
                let first = place * exchanges.len() / CONNECTIONS;
                for exchange in exchanges.iter().cycle().skip(first) {
                    exchange.perform(&mut stream, &mut buffer).await?;
                    let now = Instant::now();
                    times.push(now - sent);
                    sent = now;
                    if now >= end {
                        break;
                    }
                }
                anyhow::Ok((stream, buffer, times))
            });
        }
        let mut all_times = Vec::new();
        let limit = (end + REPLY_LIMIT).into();
        while let Some(client) =
            time::timeout_at(limit, clients.join_next()).await.context("a reply never came")?
        {
            let (stream, buffer, times) = client??;
            streams.push((stream, buffer));
            all_times.extend(times);
        }
        Ok(all_times)
    }
}

pub async fn connect(server: SocketAddr) -> Result<TcpStream> {
    let stream = (time::timeout(REPLY_LIMIT, TcpStream::connect(server)).await?)
        .with_context(|| format!("cannot connect to {server}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use memdeck_local::Memcached;

    use super::*;
    use crate::memcached_stats::MemcachedStats;

    #[tokio::test]
    async fn every_load_expects_what_memcached_answers_and_counts_what_it_counts() {
        for load in LOADS {
            let node = Memcached::start().unwrap();
            let (address, pid) = (node.address().parse().unwrap(), node.pid().unwrap());
            let script = load.script();
            script.fill(address).await.unwrap();
            let keys = script.stored_keys as u64
                + script.play(address, pid, Duration::from_millis(20)).await.unwrap().keys;

            let stats = MemcachedStats::read(&node).await.unwrap();
            let counted = stats.get("get_hits").unwrap() + stats.get("cmd_set").unwrap();
            assert_eq!(counted, keys as f64, "{}", load.name);
        }
    }

    #[tokio::test]
    async fn a_miss_fails_the_turn() {
        let node = Memcached::start().unwrap();
        let (address, pid) = (node.address().parse().unwrap(), node.pid().unwrap());
        let Err(error) = ONE_KEY.script().play(address, pid, WARM_UP).await else {
            panic!("an empty node passed");
        };
        assert!(error.to_string().contains("wrong reply: `END"), "{error}");
    }
}
