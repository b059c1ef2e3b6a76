//! Kills a node under a load that arrives at a fixed rate, and counts the requests that fail.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};
use tokio::{
    sync::{Mutex, Semaphore},
    task::JoinSet,
    time::sleep_until,
};

use crate::{
    dataset::DatasetClient,
    fixed_rate::ArrivalSchedule,
    options::BenchOptions,
    report::{
        BenchTarget::{AtMost, Under},
        Targets, percentile,
    },
    rig::{BenchRig, NODES},
};

const KEYS: u64 = 20_000;
/// Every so many requests, one is a write.
const WRITE_EVERY: u32 = 4;
const BEFORE_KILL: Duration = Duration::from_secs(1);
const WRITES_COUNTED: Duration = Duration::from_secs(5);
/// Long enough for the failover and the refill.
const AFTER_KILL: Duration = Duration::from_secs(10);
/// Each request in flight has a connection. One that finds them all in use has failed.
const MAX_IN_FLIGHT: usize = 8000;
const SLOW: Duration = Duration::from_secs(1);

struct RequestOutcome {
    is_write: bool,
    /// From the start of the load.
    due: Duration,
    /// From when it was due.
    wait: Duration,
    /// An error, a broken connection, no answer in time, or a miss.
    failure: Option<String>,
}

/// The connections that are not in use.
struct ConnectionPool {
    server: SocketAddr,
    idle: Mutex<Vec<DatasetClient>>,
    in_flight: Semaphore,
}

impl ConnectionPool {
    async fn request(&self, is_write: bool, key: u64) -> Result<()> {
        let _permit = self.in_flight.try_acquire().context("too many requests are in flight")?;
        let idle: Option<DatasetClient> = self.idle.lock().await.pop();
        let mut client: DatasetClient = match idle {
            Some(client) => client,
            None => DatasetClient::connect(self.server).await?,
        };
        if is_write {
            client.store(key..key + 1).await?;
        } else {
            ensure!(client.hits(key..key + 1).await? == 1, "a stored key is missing");
        }
        self.idle.lock().await.push(client);
        Ok(())
    }
}

/// Sends each request when it is due, whatever has become of the earlier ones. So a write that is
/// held keeps no later one from being tried while the node is dead.
async fn play(
    server: SocketAddr,
    keys: u64,
    rate: u32,
    start: Instant,
    length: Duration,
) -> Vec<RequestOutcome> {
    let schedule: ArrivalSchedule = ArrivalSchedule::new(rate, length);
    let in_flight: Semaphore = Semaphore::new(MAX_IN_FLIGHT);
    let pool = Arc::new(ConnectionPool { server, idle: Mutex::default(), in_flight });
    let (mut random, mut requests) = (SmallRng::seed_from_u64(1), JoinSet::new());
    for number in 0..schedule.requests {
        let (due, is_write) = (schedule.due(number), number.is_multiple_of(WRITE_EVERY));
        let (pool, key) = (pool.clone(), random.random_range(0..keys));
        sleep_until((start + due).into()).await;
        requests.spawn(async move {
            let failure = pool.request(is_write, key).await.err().map(|error| format!("{error:#}"));
            RequestOutcome { is_write, due, wait: (start + due).elapsed(), failure }
        });
    }
    requests.join_all().await
}

/// The outcomes from the kill on, each with `due` counted from it.
async fn kill_under_load(
    binary: &Path,
    copies: &Value,
    node: usize,
    rate: u32,
) -> Result<Vec<RequestOutcome>> {
    let mut rig: BenchRig = BenchRig::start(binary).await?;
    let fields: Value = json!({ "quota_mb": 64, "copies": copies });
    let gateway = rig.filled_bucket("failover", fields, KEYS).await?;
    let start: Instant = Instant::now();
    let killing = async {
        sleep_until((start + BEFORE_KILL).into()).await;
        rig.nodes[node].kill();
    };
    let (outcomes, ()) =
        tokio::join!(play(gateway.address, KEYS, rate, start, BEFORE_KILL + AFTER_KILL), killing);
    let early = outcomes.iter().filter(|one| one.due < BEFORE_KILL / 2);
    ensure!(
        percentile(early.map(|one| one.wait.as_secs_f64()), 0.5) < BEFORE_KILL.as_secs_f64() / 2.0,
        "this machine fell behind {rate} requests a second before the kill. Lower --rate"
    );
    let failed_over: Value = rig.get(&format!("/nodes/{}", node + 1)).await?;
    ensure!(failed_over["failed_over"] == true, "the node was not failed over: {failed_over}");
    // A request that was in flight at the kill counts as due then.
    let counts = |one: &RequestOutcome| one.failure.is_some() || one.due + one.wait >= BEFORE_KILL;
    let from_kill =
        |one: RequestOutcome| RequestOutcome { due: one.due.saturating_sub(BEFORE_KILL), ..one };
    Ok(outcomes.into_iter().filter(counts).map(from_kill).collect())
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    println!(
        "\nOne of {NODES} nodes is killed, under {} requests a second\n\
         copies   node   reads  failed  longest read ms  writes in 5 s  failed  over 1 s  longest write ms",
        options.rate,
    );
    for (name, copies) in [("2", json!(2)), ("all", json!("all"))] {
        let (mut failed_reads, mut failed_shares) = (0, Vec::new());
        for node in 0..NODES {
            let outcomes = kill_under_load(binary, &copies, node, options.rate).await?;
            let (mut writes, reads): (Vec<&RequestOutcome>, Vec<&RequestOutcome>) =
                outcomes.iter().partition(|one| one.is_write);
            writes.retain(|write| write.due < WRITES_COUNTED);
            let failed =
                |all: &[&RequestOutcome]| all.iter().filter(|one| one.failure.is_some()).count();
            let longest_ms = |all: &[&RequestOutcome]| {
                percentile(all.iter().map(|one| one.wait.as_secs_f64() * 1e3), 1.0)
            };
            println!(
                "{name:<8}{:>5}{:>8}{:>8}{:>17.1}{:>15}{:>8}{:>10}{:>18.1}",
                node + 1,
                reads.len(),
                failed(&reads),
                longest_ms(&reads),
                writes.len(),
                failed(&writes),
                writes.iter().filter(|write| write.wait > SLOW).count(),
                longest_ms(&writes),
            );
            let mut causes: BTreeMap<&String, usize> = BTreeMap::new();
            for cause in reads.iter().chain(&writes).flat_map(|one| &one.failure) {
                *causes.entry(cause).or_default() += 1;
            }
            causes.iter().for_each(|(cause, count)| println!("{count:>13} failed: {cause}"));
            failed_reads += failed(&reads);
            failed_shares.push(100.0 * failed(&writes) as f64 / writes.len() as f64);
        }
        let what: String = format!("a node dies, {name} copies: failed reads");
        report.judge(&what, failed_reads as f64, AtMost(0.0), "");
        let what = format!("a node dies, {name} copies: failed writes in the next 5 s, at worst");
        report.judge(&what, percentile(failed_shares, 1.0), Under(1.0), "%");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use memdeck_local::Memcached;

    use super::*;
    use crate::dataset;

    #[tokio::test]
    async fn every_request_is_tried_and_a_miss_or_a_dead_server_fails_it() {
        let mut node: Memcached = Memcached::start().unwrap();
        let address: SocketAddr = node.address().parse().unwrap();
        // The failed reads and the failed writes, of 30 and 10.
        let failures = async |keys: u64| {
            let outcomes =
                play(address, keys, 4000, Instant::now(), Duration::from_millis(10)).await;
            let failed = || outcomes.iter().filter(|one| one.failure.is_some());
            [false, true].map(|is_write| failed().filter(|one| one.is_write == is_write).count())
        };
        dataset::fill(address, 10).await.unwrap();
        assert_eq!(failures(10).await, [0, 0]);
        assert_eq!(failures(u64::MAX - 1).await, [30, 0]);
        node.kill();
        assert_eq!(failures(10).await, [30, 10]);
    }
}
