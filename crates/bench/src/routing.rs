//! The latency of one get at a time: through a routing client, to a bare node, and through a gateway.

use std::{
    fs,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memdeck_client::Cache;
use memdeck_local::Memcached;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    options::BenchOptions,
    report::{BenchTarget::AtMost, MedianEstimate, Targets, percentile},
    rig::{self, BenchRig, PortBucket},
};

const KEYS: usize = 1000;
const VALUE_BYTES: usize = 100;
const NAME: &str = "routing";

/// Each reader's median and 99th percentile, in each turn.
type ReaderTurns = [Vec<[f64; 2]>; 4];

enum Reader {
    /// Writes a line and reads its reply, and decodes nothing.
    Socket(TcpStream, Vec<u8>),
    Library(Cache),
}

impl Reader {
    async fn hits(&mut self, key: &str) -> Result<bool> {
        match self {
            Self::Library(cache) => Ok(cache.get::<String>(key).await?.is_some()),
            Self::Socket(socket, reply) => {
                socket.write_all(format!("get socket{key}\r\n").as_bytes()).await?;
                reply.clear();
                while !reply.ends_with(b"END\r\n") {
                    ensure!(socket.read_buf(reply).await? > 0, "the node has hung up");
                }
                Ok(reply.len() > VALUE_BYTES)
            }
        }
    }

    /// The median and the 99th percentile, in microseconds.
    async fn take_turn(&mut self, keys: &[String], length: Duration) -> Result<[f64; 2]> {
        let (began, mut times): (Instant, Vec<f64>) = (Instant::now(), Vec::new());
        for key in keys.iter().cycle().take_while(|_| began.elapsed() < length) {
            let asked: Instant = Instant::now();
            ensure!(self.hits(key).await?, "a key is missing");
            times.push(asked.elapsed().as_secs_f64() * 1e6);
        }
        Ok([0.5, 0.99].map(|share| percentile(times.iter().copied(), share)))
    }
}

/// That of a routing client of `bucket`, with a new token.
pub async fn client_url(rig: &BenchRig, bucket: &str) -> Result<String> {
    let wanted: Value = json!({ "name": bucket, "role": "gateway", "bucket": bucket });
    let issued: Value = rig.post("/tokens", wanted).await?;
    let token: &str = issued["token"].as_str().context("there is no token")?;
    Ok(format!("memdeck+{}", rig.url.replacen("://", &format!("://{token}@"), 1)))
}

async fn library(url: &str, keys: &[String]) -> Result<Reader> {
    let (cache, value) = (Cache::connect(url).await?, "v".repeat(VALUE_BYTES));
    for key in keys {
        cache.put(key, &value, Duration::from_secs(86_400)).await?;
    }
    Ok(Reader::Library(cache))
}

async fn socket(node: &Memcached, keys: &[String]) -> Result<Reader> {
    let (mut socket, value) = (TcpStream::connect(node.address()).await?, "v".repeat(VALUE_BYTES));
    socket.set_nodelay(true)?;
    for key in keys {
        let line: String = format!("set socket{key} 0 0 {VALUE_BYTES} noreply\r\n{value}\r\n");
        socket.write_all(line.as_bytes()).await?;
    }
    Ok(Reader::Socket(socket, Vec::with_capacity(4096)))
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let (rig, node): (BenchRig, Memcached) = (BenchRig::start(binary).await?, rig::node()?);
    rig.post("/clusters", json!({ "name": NAME })).await?;
    rig.add_node(NAME, &node).await?;
    let bucket: PortBucket =
        rig.bucket_with(NAME, json!({ "cluster": NAME, "quota_mb": 64 })).await?;
    let keys: Vec<String> = (0..KEYS).map(|number| format!("key:{number}")).collect();
    let through_gateway: String = format!("memdeck://{}", bucket.address());
    let readers: [(&str, Reader); 4] = [
        ("routing client", library(&client_url(&rig, NAME).await?, &keys).await?),
        ("same client, bare node", library(&format!("memdeck://{}", node.address()), &keys).await?),
        ("socket, bare node", socket(&node, &keys).await?),
        ("same client, gateway", library(&through_gateway, &keys).await?),
    ];
    let names: [&str; 4] = readers.each_ref().map(|(name, _)| *name);
    let (mut readers, own) = (readers.map(|it| it.1), std::process::id());
    // Left to the scheduler, a turn takes twice as long when its node happens to be on another core.
    let allowed: String = allowed_cores()?;
    let cores: Vec<&str> = allowed.split([',', '-']).collect();
    ensure!(cores.len() > 1, "this benchmark needs two cores");
    pin(own, cores[0])?;
    for (placement, core) in [("another core", cores[1]), ("the same core", cores[0])] {
        pin(node.pid().context("the node has ended")?, core)?;
        // In a task, as an application's requests are.
        let taken = tokio::spawn(alternate(readers, keys.clone(), options.rounds, options.turn()));
        let turns: ReaderTurns;
        (readers, turns) = taken.await??;
        judge(placement, names, &turns, report);
    }
    for reader in readers {
        if let Reader::Library(cache) = reader {
            cache.close().await;
        }
    }
    pin(own, &allowed)
}

/// As `0-3` or `0,2`.
fn allowed_cores() -> Result<String> {
    let status: String = fs::read_to_string("/proc/self/status")?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    Ok(list.context("the system does not list this process' cores")?.trim().to_owned())
}

/// Keeps every thread of a process to `cores`.
fn pin(pid: u32, cores: &str) -> Result<()> {
    let mut taskset = Command::new("taskset");
    let done = taskset.args(["-apc", cores, &pid.to_string()]).output().context("taskset")?;
    ensure!(done.status.success(), "taskset failed: {}", String::from_utf8_lossy(&done.stderr));
    Ok(())
}

fn judge(placement: &str, names: [&str; 4], turns: &ReaderTurns, report: &mut Targets) {
    let figures = |reader: usize, rank: usize| turns[reader].iter().map(move |turn| turn[rank]);
    let over = |reader: usize| MedianEstimate::of_ratios(figures(0, 0), figures(reader, 0));
    println!(
        "\nOne get at a time, with the node on {placement}\n{:<24}{:>26}{:>26}{:>28}",
        "", "p50 µs", "p99 µs", "routing client's over it"
    );
    for (reader, name) in names.into_iter().enumerate() {
        let [p50, p99] = [0, 1].map(|rank| MedianEstimate::of(figures(reader, rank)));
        println!("{name:<24}{p50:>26}{p99:>26}{:>28}", over(reader));
    }
    for reader in [1, 2] {
        let what: String = format!("Routing client over {}, on {placement}", names[reader]);
        report.judge_median(&what, over(reader), AtMost(1.15), "x");
    }
}

async fn alternate(
    mut readers: [Reader; 4],
    keys: Vec<String>,
    rounds: u32,
    length: Duration,
) -> Result<([Reader; 4], ReaderTurns)> {
    let (mut turns, mut order): (ReaderTurns, [usize; 4]) = (Default::default(), [0, 1, 2, 3]);
    for _ in 0..rounds {
        for reader in order {
            turns[reader].push(readers[reader].take_turn(&keys, length).await?);
        }
        order.rotate_left(1);
    }
    Ok((readers, turns))
}
