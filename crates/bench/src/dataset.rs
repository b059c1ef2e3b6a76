//! A large set of keys: storing it, counting what is left of it, and a steady load on it.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    task::JoinSet,
    time::{self, MissedTickBehavior},
};

use crate::{
    load::{self, REPLY_LIMIT},
    report::percentile,
};

const BATCH: u64 = 200;
/// Together they send 8,000 requests a second. A load at full speed would leave the mover no core.
const CLIENTS: u64 = 32;
const REQUEST_EVERY: Duration = Duration::from_millis(4);
/// The load writes only these keys, so that it hides next to no loss by storing a key again.
const WRITTEN_KEYS: u64 = 500;

/// Scattered, since twemproxy's hash puts keys that differ only at the end close together.
fn key(number: u64) -> String {
    format!("stock:{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// 100 bytes that no other key has.
fn value(key: &str) -> String {
    format!("{key:.<100}")
}

pub struct DatasetClient {
    stream: BufReader<TcpStream>,
    line: String,
}

impl DatasetClient {
    pub async fn connect(server: SocketAddr) -> Result<Self> {
        let stream = BufReader::with_capacity(64 << 10, load::connect(server).await?);
        Ok(Self { stream, line: String::new() })
    }

    async fn line(&mut self) -> Result<&str> {
        self.line.clear();
        time::timeout(REPLY_LIMIT, self.stream.read_line(&mut self.line)).await??;
        self.line.strip_suffix("\r\n").context("the server closed the connection")
    }

    pub async fn store(&mut self, numbers: std::ops::Range<u64>) -> Result<()> {
        let set = |key: String| format!("set {key} 7 3600 100\r\n{}\r\n", value(&key));
        let sets: String = numbers.clone().map(key).map(set).collect();
        self.stream.write_all(sets.as_bytes()).await?;
        for _ in numbers {
            let reply = self.line().await?;
            ensure!(reply == "STORED", "a set got `{reply}`");
        }
        Ok(())
    }

    /// How many of the keys hit, with the flags and the value that they were given.
    pub async fn hits(&mut self, numbers: std::ops::Range<u64>) -> Result<u64> {
        let keys: Vec<String> = numbers.map(key).collect();
        self.stream.write_all(format!("get {}\r\n", keys.join(" ")).as_bytes()).await?;
        let mut hits = 0;
        loop {
            let header = self.line().await?;
            if header == "END" {
                return Ok(hits);
            }
            let key = header.strip_prefix("VALUE ").and_then(|rest| rest.strip_suffix(" 7 100"));
            let expected = value(key.with_context(|| format!("a get got `{header}`"))?);
            ensure!(self.line().await? == expected, "a get got the wrong value");
            hits += 1;
        }
    }
}

fn batches(keys: u64) -> impl Iterator<Item = std::ops::Range<u64>> {
    (0..keys).step_by(BATCH as usize).map(move |first| first..keys.min(first + BATCH))
}

pub async fn fill(server: SocketAddr, keys: u64) -> Result<()> {
    let mut client = DatasetClient::connect(server).await?;
    for batch in batches(keys) {
        client.store(batch).await?;
    }
    Ok(())
}

/// Reads every key.
pub async fn hit_percent(server: SocketAddr, keys: u64) -> Result<f64> {
    let (mut client, mut hits) = (DatasetClient::connect(server).await?, 0);
    for batch in batches(keys) {
        hits += client.hits(batch).await?;
    }
    Ok(100.0 * hits as f64 / keys as f64)
}

/// What the clients of a steady load met.
#[derive(Clone, Copy, Default)]
pub struct LoadTotals {
    pub per_second: f64,
    /// Errors, broken connections and refused ones.
    pub failures: u64,
    pub misses: u64,
    pub slowest_ms: f64,
    /// The hit ratio of the worst second. One in which no get could be sent counts as 0.
    pub lowest_hit_percent: f64,
}

/// The gets that were sent in one second of a load. One that fails is no hit.
#[derive(Clone, Copy, Default)]
struct SecondOfGets {
    sent: u64,
    hits: u64,
}

fn second_at(seconds: &mut Vec<SecondOfGets>, index: usize) -> &mut SecondOfGets {
    seconds.resize(seconds.len().max(index + 1), SecondOfGets::default());
    &mut seconds[index]
}

/// Runs `work` under a steady load of one-key requests, a tenth of them sets. The load begins `lead_in`
/// before it, and ends `lead_out` after it. Also gives the time that `work` took.
pub async fn under_load<T>(
    server: SocketAddr,
    keys: u64,
    [lead_in, lead_out]: [Duration; 2],
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Duration, LoadTotals)> {
    let (stopping, start) = (Arc::new(AtomicBool::new(false)), Instant::now());
    let client = |seed: u64| run_client(server, keys, seed, start, stopping.clone());
    let clients: JoinSet<ClientTotals> = (0..CLIENTS).map(client).collect();
    time::sleep(lead_in).await;
    let began: Instant = Instant::now();
    let (outcome, took) = (work.await?, began.elapsed());
    time::sleep(lead_out).await;
    stopping.store(true, Relaxed);
    Ok((outcome, took, add_up(clients).await?))
}

type ClientTotals = (LoadTotals, Vec<SecondOfGets>);

async fn add_up(mut clients: JoinSet<ClientTotals>) -> Result<LoadTotals> {
    let (mut all, mut seconds) = (LoadTotals::default(), Vec::new());
    while let Some((totals, own_seconds)) = clients.join_next().await.transpose()? {
        all.per_second += totals.per_second;
        all.failures += totals.failures;
        all.misses += totals.misses;
        all.slowest_ms = all.slowest_ms.max(totals.slowest_ms);
        for (index, own) in own_seconds.iter().enumerate() {
            let second: &mut SecondOfGets = second_at(&mut seconds, index);
            (second.sent, second.hits) = (second.sent + own.sent, second.hits + own.hits);
        }
    }
    let percents = seconds.iter().map(|it| 100.0 * it.hits as f64 / it.sent.max(1) as f64);
    Ok(LoadTotals { lowest_hit_percent: percentile(percents, 0.0), ..all })
}

async fn run_client(
    server: SocketAddr,
    keys: u64,
    seed: u64,
    start: Instant,
    stopping: Arc<AtomicBool>,
) -> ClientTotals {
    let (mut random, mut ticks) = (SmallRng::seed_from_u64(seed), time::interval(REQUEST_EVERY));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let (mut totals, mut count, mut kept, mut seconds) =
        (LoadTotals::default(), 0, None, Vec::new());
    while !stopping.load(Relaxed) {
        ticks.tick().await;
        let sent = Instant::now();
        let request = async {
            let mut client = match kept.take() {
                Some(client) => client,
                None => DatasetClient::connect(server).await?,
            };
            if random.random_bool(0.1) {
                let number = random.random_range(0..WRITTEN_KEYS.min(keys));
                client.store(number..number + 1).await?;
            } else {
                let number = random.random_range(0..keys);
                let second = second_at(&mut seconds, (sent - start).as_secs() as usize);
                second.sent += 1;
                let hit: u64 = client.hits(number..number + 1).await?.min(1);
                (second.hits, totals.misses) = (second.hits + hit, totals.misses + 1 - hit);
            }
            anyhow::Ok(client)
        };
        kept = request.await.ok();
        totals.failures += u64::from(kept.is_none());
        totals.slowest_ms = totals.slowest_ms.max(sent.elapsed().as_secs_f64() * 1000.0);
        count += 1;
    }
    (LoadTotals { per_second: f64::from(count) / start.elapsed().as_secs_f64(), ..totals }, seconds)
}

#[cfg(test)]
mod tests {
    use memdeck_local::Memcached;

    use super::*;
    use crate::memcached_stats::MemcachedStats;

    #[tokio::test]
    async fn what_is_missing_is_counted_as_missing() {
        let node = Memcached::start().unwrap();
        let address = node.address().parse().unwrap();
        fill(address, 750).await.unwrap();
        assert_eq!(MemcachedStats::read(&node).await.unwrap().get("curr_items").unwrap(), 750.0);
        assert_eq!(hit_percent(address, 1000).await.unwrap(), 75.0);

        let margins = [Duration::from_millis(500), Duration::ZERO];
        let (.., totals) = under_load(address, 1500, margins, async { Ok(()) }).await.unwrap();
        assert!(totals.misses > 0 && totals.lowest_hit_percent < 75.0);
    }
}
