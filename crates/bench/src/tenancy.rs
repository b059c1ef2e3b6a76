//! Sweeping and flushing a full bucket, and living with 10,000 buckets.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use memdeck_model::{buckets::Bucket, usage::ClusterUsage};
use serde_json::{Value, json};
use tokio::time;

use crate::{
    console::ConsoleBrowser,
    gateway,
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        Targets, median, milliseconds, percentile, three_digits,
    },
    rig::BenchRig,
    usage,
};

pub const BUCKETS: usize = 10_000;
const CREATIONS: usize = 40;
const PAGE_LOADS: usize = 40;
const SWEEPS: usize = 3;
const SWEEP_LIMIT: Duration = Duration::from_secs(120);
/// Two runs of one size differ by a few percent in what the allocator keeps.
const MEMORY_NOISE: f64 = 1.1;

struct Swept {
    keys_per_second: f64,
    flush_ms: f64,
    reclaim_seconds: f64,
    peak_mb: f64,
}

pub async fn sweeps(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    println!(
        "\nSweeping and flushing\n{:>9}{:>12}{:>10}{:>13}{:>9}",
        "keys", "swept/s", "flush ms", "reclaimed s", "peak MB"
    );
    let measure = async |keys: u64| {
        let swept = sweep(binary, keys).await?;
        let Swept { keys_per_second, flush_ms, reclaim_seconds, peak_mb } = swept;
        println!(
            "{keys:>9}{keys_per_second:>12.0}{flush_ms:>10.1}{reclaim_seconds:>13.1}{peak_mb:>9.1}"
        );
        anyhow::Ok(swept)
    };
    let (small, full) = (measure(options.keys / 10).await?, measure(options.keys).await?);
    report.judge(&format!("a flush of {} keys", options.keys), full.flush_ms, AtMost(100.0), "ms");
    report.judge("keys that a sweep reads", full.keys_per_second, AtLeast(400_000.0), "/s");
    let growth = full.peak_mb / small.peak_mb;
    let what = "the control server's memory, sweeping ten times the keys";
    report.judge(what, growth, AtMost(MEMORY_NOISE), "x");
    Ok(())
}

/// Waits until the stored result of a sweep satisfies `is`.
async fn await_usage(rig: &BenchRig, is: impl Fn(&ClusterUsage) -> bool) -> Result<ClusterUsage> {
    let start = Instant::now();
    loop {
        let usage: ClusterUsage = rig.get("/clusters/default/usage").await?;
        if is(&usage) {
            return Ok(usage);
        }
        ensure!(start.elapsed() < SWEEP_LIMIT, "no sweep found what was expected: {usage:?}");
        time::sleep(Duration::from_millis(20)).await;
    }
}

/// The control server is new, so that its memory owes nothing to other benchmarks.
async fn sweep(binary: &Path, keys: u64) -> Result<Swept> {
    let rig = BenchRig::start(binary).await?;
    let _gateway = rig.filled_bucket("swept", json!({ "quota_mb": 512 }), keys).await?;
    usage::forget_peak(rig.serve.id())?;

    // Called for as a gateway would, so that each starts at once.
    let call = json!({ "buckets": [rig.get::<Bucket>("/buckets/swept").await?.id] });
    rig.tell("/gateway/sweep", &call).await?;
    let counted =
        |usage: &ClusterUsage| usage.split.is_some_and(|split| split.buckets.items == keys);
    let mut last = await_usage(&rig, counted).await?;
    let mut rates: Vec<f64> = Vec::new();
    let mut pause = Duration::from_secs(2);
    for _ in 0..SWEEPS {
        // Sits out the pause that follows a sweep, which is no part of the next.
        time::sleep(pause).await;
        last = await_usage(&rig, counted).await?;
        let start = Instant::now();
        rig.tell("/gateway/sweep", &call).await?;
        last = await_usage(&rig, |usage| counted(usage) && *usage != last).await?;
        pause = start.elapsed();
        rates.push(keys as f64 / pause.as_secs_f64());
    }
    ensure!(last.nodes.iter().all(|node| node.problem.is_none()), "a node was not swept");

    let flush_ms = milliseconds(rig.post("/buckets/swept/flush", json!({}))).await?;
    let empty = |usage: &ClusterUsage| {
        usage.split.is_some_and(|split| split.buckets.items + split.garbage.items == 0)
    };
    let reclaim_seconds = milliseconds(await_usage(&rig, empty)).await? / 1000.0;
    let peak_mb = usage::peak_resident_mb(rig.serve.id())?;
    Ok(Swept { keys_per_second: median(rates), flush_ms, reclaim_seconds, peak_mb })
}

pub async fn many_buckets(
    binary: &Path,
    options: &BenchOptions,
    report: &mut Targets,
) -> Result<()> {
    let rig = BenchRig::start(binary).await?;
    let browser = ConsoleBrowser::log_in(&rig).await?;
    let first = rig.bucket("first").await?;
    add_idle_buckets(&rig).await?;
    rig.post("/buckets/first/flush", json!({})).await?;

    println!("\nWith {BUCKETS} buckets\n{:<24}{:>8}{:>8}", "", "p50 ms", "p95 ms");
    let mut judge = |what: &str, times: Vec<f64>, most: f64| {
        let (p50, p95) = (median(times.clone()), percentile(times, 0.95));
        println!("{what:<24}{:>8}{:>8}", three_digits(p50), three_digits(p95));
        report.judge(&format!("{BUCKETS} buckets: {what}, at p95"), p95, AtMost(most), "ms");
    };
    let standalone = rig.gateway(&first, 1).await?;
    let mut times: Vec<f64> = Vec::new();
    for n in 0..CREATIONS {
        let bucket = json!({ "name": format!("new-{n}"), "quota_mb": 1 });
        times.push(milliseconds(rig.post("/buckets", bucket)).await?);
    }
    drop(standalone);
    judge("creating one", times, 200.0);
    let (times, _) = browser.time("/buckets", PAGE_LOADS).await?;
    judge("the list page", times, 100.0);
    gateway::against_twemproxy(&rig, options, &format!("{BUCKETS} buckets, "), report).await
}

/// Gives each cluster that has one bucket its share of [`BUCKETS`]. They are named `bucket-N`.
pub async fn add_idle_buckets(rig: &BenchRig) -> Result<()> {
    let clusters: Vec<Value> = rig.items("/clusters").await?;
    for name in clusters.iter().filter_map(|cluster| cluster["name"].as_str()) {
        rig.patch(&format!("/clusters/{name}"), json!({ "overcommit": true })).await?;
    }
    let count: usize = clusters.len();
    // Through the API, these would take minutes.
    rig.sql(&format!(
        "insert into buckets (name, cluster_id, tenant_id, application, quota_mb, networks, anonymous, token, secret_hash)
         select 'bucket-' || n, cluster_id, tenant_id, 'application-' || n % 500, 1, networks, false, n,
                encode(sha256(gen_random_uuid()::text::bytea), 'hex')
         from (select *, row_number() over () as place from buckets) as first, generate_series({count} + 1, {BUCKETS}) as n
         where n % {count} = place - 1;
         analyze buckets"
    ))?;
    Ok(())
}
