//! A large installation: two full clusters on one control server, and what each gateway adds.

use std::{
    net::Ipv4Addr,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use memdeck_local::Memcached;
use serde_json::json;
use tokio::{net::TcpStream, time};

use crate::{
    load::{self, Exchange},
    options::BenchOptions,
    report::{BenchTarget::Under, Targets},
    rig::{BenchRig, NODES, PortBucket, ProxyProcess, small_nodes},
    usage,
};

/// No more, since this machine is also every node and gateway.
pub const GATEWAYS: u8 = 10;
const BUSY_GATEWAYS: usize = 5;
/// With these, a second's gets reach 95% of the nodes.
const KEYS_FOR_EACH_NODE: usize = 3;
const SETTLING_SECONDS: u64 = 5;
const WATCHED_SECONDS: u64 = 15;

/// Has each client send `traffic` once a second.
async fn drive(clients: &mut [TcpStream], traffic: &Exchange, seconds: u64) -> Result<()> {
    let start: Instant = Instant::now();
    for second in 1..=seconds {
        for client in &mut *clients {
            traffic.perform_in_time(client).await?;
        }
        time::sleep_until((start + Duration::from_secs(second)).into()).await;
    }
    Ok(())
}

/// Prints a row of what the control server, its Postgres and `gateway` cost under `traffic`.
/// Returns the gateway's percentage of a core.
async fn watch(
    what: &str,
    rig: &BenchRig,
    gateway: &ProxyProcess,
    clients: &mut [TcpStream],
    traffic: &Exchange,
) -> Result<f64> {
    let times = || rig.cpu_times_with(gateway);
    drive(clients, traffic, SETTLING_SECONDS).await?;
    let shares = usage::cpu_shares(times, drive(clients, traffic, WATCHED_SECONDS)).await?;
    let memory: [f64; 3] = [
        usage::resident_mb(rig.serve.id())?,
        usage::family_mb(rig.postgres_pid()?)?,
        usage::resident_mb(gateway.process.id())?,
    ];
    print!("{what:<26}");
    for (share, memory) in shares.into_iter().zip(memory) {
        print!("{share:>9.1}%{memory:>6.0} MB");
    }
    println!();
    Ok(shares[2])
}

/// Two clusters of `size` nodes, each with a bucket of the cluster's name.
pub async fn two_clusters(
    binary: &Path,
    size: usize,
) -> Result<(Vec<Memcached>, BenchRig, Vec<PortBucket>)> {
    let nodes: Vec<Memcached> = small_nodes(2 * size - NODES)?;
    let rig: BenchRig = BenchRig::start(binary).await?;
    rig.post("/clusters", json!({ "name": "second" })).await?;
    let (first, second): (&[Memcached], &[Memcached]) = nodes.split_at(size - NODES);
    let mut buckets: Vec<PortBucket> = Vec::new();
    for (cluster, nodes) in [("default", first), ("second", second)] {
        rig.add_nodes_to(cluster, nodes).await?;
        buckets.push(rig.bucket_with(cluster, json!({"cluster": cluster, "quota_mb": 64})).await?);
    }
    Ok((nodes, rig, buckets))
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let size: usize = options.nodes as usize;
    let (_nodes, rig, buckets) = two_clusters(binary, size).await?;
    let keys: Vec<String> = (0..size * KEYS_FOR_EACH_NODE).map(|n| format!("k{n}")).collect();
    let gets: Vec<String> =
        keys.chunks(500).map(|keys| format!("get {}\r\n", keys.join(" "))).collect();
    let traffic: Exchange = Exchange::new(&gets.concat(), &"END\r\n".repeat(gets.len()));

    let title: String = format!("{} nodes, with", 2 * size);
    println!("\n{title:<26}{:>19}{:>19}{:>19}", "the control server", "its Postgres", "a gateway");
    let start = |number: u8| rig.gateway_on(Ipv4Addr::new(127, 0, 1, number), 1);
    let mut gateways: Vec<ProxyProcess> = vec![start(1).await?];
    let idle: f64 = watch("1 idle gateway", &rig, &gateways[0], &mut [], &traffic).await?;
    let what: String = format!("{} nodes: an idle gateway's share of a core", 2 * size);
    report.judge(&what, idle, Under(1.0), "%");
    for number in 2..=GATEWAYS {
        gateways.push(start(number).await?);
    }
    watch(&format!("{GATEWAYS} idle gateways"), &rig, &gateways[0], &mut [], &traffic).await?;
    let mut clients: Vec<TcpStream> = Vec::new();
    for gateway in &gateways[..BUSY_GATEWAYS] {
        for bucket in &buckets {
            clients.push(load::connect((gateway.address.ip(), bucket.port).into()).await?);
        }
    }
    let what: String = format!("{BUSY_GATEWAYS} of them busy");
    watch(&what, &rig, &gateways[0], &mut clients, &traffic).await?;
    Ok(())
}
