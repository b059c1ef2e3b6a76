//! Four unlike applications on the same memory, with equal quotas and then with memory sharing.

use std::{
    io,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use memdeck_local::{Memcached, ZipfClient, ZipfWorkload};
use memdeck_model::{MB, sharing::MemorySharing, stats::Series};
use serde_json::json;

use crate::{
    memcached_stats::MemcachedStats,
    report::{
        BenchTarget::{AtLeast, AtMost},
        Targets,
    },
    rig::BenchRig,
};

const NODES: usize = 2;
const NODE_MB: u64 = 256;
/// Four of them are the 70% that fits without sharing.
const QUOTA_MB: u64 = 89;
const SECONDS: usize = 100;
const MEASURED_FROM: usize = 50;
const BURSTS_IN_A_SECOND: u32 = 20;

/// One of the applications.
struct BenchApplication {
    name: &'static str,
    gets_per_second: usize,
    from_second: usize,
    workload: ZipfWorkload,
}

const fn application(
    name: &'static str,
    gets_per_second: usize,
    (keys, skew): (u32, f64),
    (least_kb, most_kb): (usize, usize),
) -> BenchApplication {
    let value_bytes = Some(least_kb * 1024..=most_kb * 1024);
    let workload = ZipfWorkload { keys, skew, scanned_keys: 0, value_bytes };
    BenchApplication { name, gets_per_second, from_second: 0, workload }
}

/// As `docs/reference/performance.md` states them.
const APPLICATIONS: [BenchApplication; 4] = [
    application("hot-set", 8000, (5000, 0.99), (1, 2)),
    application("long-tail", 7000, (80_000, 0.9), (4, 12)),
    // Drawn evenly from so many keys, none comes again.
    application("scan", 1000, (u32::MAX, 0.0), (2, 6)),
    BenchApplication { from_second: 75, ..application("wakes-up", 4000, (5000, 0.9), (12, 20)) },
];

/// What one run has measured.
#[derive(Default)]
struct SharingRun {
    /// Of each application.
    gets: [usize; 4],
    misses: [usize; 4],
    /// The means, in percent of the nodes' memory.
    chunks: f64,
    items: f64,
    node_evictions: u64,
    refused: u64,
}

impl SharingRun {
    fn hit_percent(&self, index: usize) -> f64 {
        100.0 - 100.0 * self.misses[index] as f64 / self.gets[index] as f64
    }
}

pub async fn measure(binary: &Path, report: &mut Targets) -> Result<()> {
    println!("\nFour applications with {QUOTA_MB} MB each, on {NODES} nodes of {NODE_MB} MB");
    let (fixed, shared) = (run(binary, false).await?, run(binary, true).await?);
    println!("{:<10} {:>20} {:>20}", "", "fixed: hits, misses", "shared: hits, misses");
    for (index, BenchApplication { name, .. }) in APPLICATIONS.iter().enumerate() {
        let [fixed, shared] = [&fixed, &shared]
            .map(|run| format!("{:>11.2}% {:>7}", run.hit_percent(index), run.misses[index]));
        println!("{name:<10} {fixed} {shared}");
    }
    for (name, SharingRun { chunks, items, node_evictions, refused, .. }) in
        [("Fixed", &fixed), ("Shared", &shared)]
    {
        println!(
            "{name}: {chunks:.1}% of the memory in use, {items:.1}% without rounding. \
             Nodes evicted {node_evictions} items, and {refused} stores were refused."
        );
    }
    let misses = |run: &SharingRun| run.misses.iter().sum::<usize>() as f64;
    let fewer: f64 = 100.0 - 100.0 * misses(&shared) / misses(&fixed);
    let losses = (0..APPLICATIONS.len()).map(|it| fixed.hit_percent(it) - shared.hit_percent(it));
    let worst: f64 = losses.fold(0.0, f64::max);
    report.judge("Sharing: fewer misses than with equal quotas", fewer, AtLeast(40.0), "%");
    report.judge("Sharing: the most hit ratio that a bucket loses", worst, AtMost(1.0), "pt");
    report.judge("Sharing: memory in use", shared.chunks, AtLeast(90.0), "%");
    report.judge("Sharing: items that nodes evict", shared.node_evictions as f64, AtMost(0.0), "");
    report.judge("Sharing: stores that are refused", shared.refused as f64, AtMost(0.0), "");
    Ok(())
}

async fn run(binary: &Path, share_memory: bool) -> Result<SharingRun> {
    let node = |_| Memcached::builder().memory_mb(NODE_MB).start();
    let nodes: Vec<Memcached> = (0..NODES).map(node).collect::<Result<_>>()?;
    let rig = BenchRig::start(binary).await?;
    rig.post("/clusters", json!({ "name": "four" })).await?;
    rig.add_nodes_to("four", &nodes).await?;
    rig.patch("/clusters/four", json!({ "share_memory": share_memory })).await?;
    let mut clients: Vec<ZipfClient> = Vec::new();
    for (seed, BenchApplication { name, workload, .. }) in (1..).zip(&APPLICATIONS) {
        let bucket =
            rig.bucket_with(name, json!({ "cluster": "four", "quota_mb": QUOTA_MB })).await?;
        clients.push(ZipfClient::connect(bucket.address(), workload, seed)?);
    }

    let mut run = SharingRun::default();
    let memory: f64 = (NODES as u64 * NODE_MB * MB) as f64;
    let percent = |bytes: f64| 100.0 * bytes / memory / (SECONDS - MEASURED_FROM) as f64;
    for second in 0..SECONDS {
        let counts: Vec<(usize, usize)> = play_second(second, &mut clients)?;
        let [chunk_bytes, item_bytes, evictions] = memory_use(&nodes).await?;
        run.node_evictions = evictions as u64;
        if second >= MEASURED_FROM {
            for (index, (gets, hits)) in counts.into_iter().enumerate() {
                run.gets[index] += gets;
                run.misses[index] += gets - hits;
            }
            run.chunks += percent(chunk_bytes);
            run.items += percent(item_bytes);
        }
        if share_memory && second % 10 == 9 {
            let sharing: MemorySharing = rig.get("/clusters/four/memory-sharing").await?;
            println!("{:>3} s: {}", second + 1, sharing.summary);
        }
    }
    // For the last second's report.
    tokio::time::sleep(Duration::from_secs(2)).await;
    for BenchApplication { name, .. } in &APPLICATIONS {
        let series: Series = rig.history(name).await?;
        run.refused +=
            series.points.iter().filter_map(|it| it.refused).map(|it| it.quota).sum::<u64>();
    }
    Ok(run)
}

/// Gives each application's gets and hits. One whose stores are held does not slow the others.
fn play_second(second: usize, clients: &mut [ZipfClient]) -> Result<Vec<(usize, usize)>> {
    let start = Instant::now();
    let play = |application: &BenchApplication, client: &mut ZipfClient| {
        let gets: usize =
            if second < application.from_second { 0 } else { application.gets_per_second };
        let mut hits: usize = 0;
        for burst in 1..=BURSTS_IN_A_SECOND {
            hits += client.visit(gets / BURSTS_IN_A_SECOND as usize)?;
            let due: Duration = Duration::from_secs(1) * burst / BURSTS_IN_A_SECOND;
            thread::sleep(due.saturating_sub(start.elapsed()));
        }
        io::Result::Ok((gets, hits))
    };
    let applications = APPLICATIONS;
    thread::scope(|scope| {
        let pairs = applications.iter().zip(clients);
        let threads: Vec<_> =
            pairs.map(|(it, client)| scope.spawn(move || play(it, client))).collect();
        let ends = threads.into_iter().map(|thread| thread.join());
        ends.map(|end| Ok(end.map_err(|_| anyhow!("an application panicked"))??)).collect()
    })
}

/// The bytes of chunks in use, those of items, and the evictions, of all `nodes`.
async fn memory_use(nodes: &[Memcached]) -> Result<[f64; 3]> {
    let [mut chunk_bytes, mut item_bytes, mut evictions]: [f64; 3] = [0.0; 3];
    for node in nodes {
        let stats = MemcachedStats::read(node).await?;
        chunk_bytes += stats.chunk_bytes()?;
        item_bytes += stats.get("bytes")?;
        for name in ["evictions", "slab_reassign_evictions_nomem", "slab_reassign_busy_deletes"] {
            evictions += stats.get(name)?;
        }
    }
    Ok([chunk_bytes, item_bytes, evictions])
}
