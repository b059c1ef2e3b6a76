//! The gateway beside itself: what its threads, copies, idle connections and new code cost.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::time;

use crate::{
    load::{self, Exchange, PIPELINES, SETS, TurnResult},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        MedianEstimate, Targets, three_digits,
    },
    rig::{BenchRig, ProxyProcess},
    turns::{Contender, closed_loop_heading, compare},
    usage,
};

const IDLE_CONNECTIONS: usize = 10_000;
/// Equal binaries would miss a target of 1 in every second run.
const SPEED_NOISE: f64 = 0.95;

pub async fn threads(rig: &BenchRig, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let threads = (std::thread::available_parallelism()?.get() / 2).clamp(2, 4);
    let bucket = rig.bucket("threads").await?;
    let (one, several) = (rig.gateway(&bucket, 1).await?, rig.gateway(&bucket, threads).await?);
    let flag = format!("--threads {threads}");
    closed_loop_heading("More threads, which pay only where cores are free", options);
    let contenders = [Contender::proxy("--threads 1", &one), Contender::proxy(&flag, &several)];
    let [one_thread, more] = compare(&PIPELINES, &contenders, options).await?;
    let gain: MedianEstimate = more.over(&one_thread, |turn| turn.requests_per_second);
    println!("{flag} serves {gain} times the requests a second of one thread.");

    let times = usage::cpu_time_by_thread(several.process.id())?;
    let busiest = times.iter().max().copied().unwrap_or_default();
    let share = 100.0 * busiest.div_duration_f64(times.iter().sum());
    let what = format!("{flag}: the busiest thread's share of the work");
    report.judge(&what, share, AtMost((130 / threads) as f64), "%");
    Ok(())
}

pub async fn copies(rig: &BenchRig, options: &BenchOptions) -> Result<()> {
    let one = rig.bucket("one-copy").await?;
    let two = rig.bucket_with("two-copies", json!({ "quota_mb": 64, "copies": 2 })).await?;
    let gateway = rig.gateway(&two, 1).await?;
    let contenders =
        [Contender::bucket("one copy", &gateway, &one), Contender::proxy("two copies", &gateway)];
    closed_loop_heading("What a second copy costs", options);
    for load in [&SETS, &load::ONE_KEY] {
        let [one, two] = compare(load, &contenders, options).await?;
        let ratio = |figure| two.over(&one, figure);
        let (name, cpu, p50) = (load.name, ratio(|turn| turn.cpu_us), ratio(|turn| turn.p50_us));
        println!(
            "{name}: a second copy makes it {cpu} times the gateway's CPU and {p50} times the p50."
        );
    }
    Ok(())
}

/// Each binary has a control server and nodes of its own. A ratio is of two turns that follow each
/// other.
pub async fn against_baseline(
    binary: &Path,
    options: &BenchOptions,
    report: &mut Targets,
) -> Result<()> {
    let Some(baseline) = &options.baseline else {
        println!(
            "\nThe healthy path was not compared. Name an earlier binary in MEMDECK_BASELINE_BIN."
        );
        return Ok(());
    };
    let rigs: [BenchRig; 2] =
        [BenchRig::start(binary).await?, BenchRig::start(&std::path::absolute(baseline)?).await?];
    for (name, copies) in [("one-copy", 1), ("two-copies", 2)] {
        let mut gateways: Vec<ProxyProcess> = Vec::new();
        for rig in &rigs {
            let bucket = rig.bucket_with(name, json!({ "quota_mb": 64, "copies": copies })).await?;
            gateways.push(rig.gateway(&bucket, 1).await?);
        }
        let contenders: [Contender; 2] = [
            Contender::proxy("this binary", &gateways[0]),
            Contender::proxy("the baseline", &gateways[1]),
        ];
        closed_loop_heading(&format!("The healthy path, {name}"), options);
        for load in [&load::ONE_KEY, &SETS, &PIPELINES] {
            let [ours, theirs] = compare(load, &contenders, options).await?;
            let mut judge = |what: &str, speed: fn(&TurnResult) -> f64| {
                let what: String = format!("{name}, {}: {what}, over the baseline's", load.name);
                report.judge_median(&what, ours.over(&theirs, speed), AtLeast(SPEED_NOISE), "x");
            };
            judge("requests a second", |turn| turn.requests_per_second);
            judge("requests per CPU-second", |turn| turn.cpu_us.recip());
        }
    }
    Ok(())
}

/// Each connection has stored and read a value, so that it has needed its buffers once.
pub async fn idle_connections(rig: &BenchRig, report: &mut Targets) -> Result<()> {
    let bucket = rig.bucket("idle").await?;
    let gateway = rig.gateway(&bucket, 1).await?;
    let before = usage::resident_mb(gateway.process.id())?;
    let value = "v".repeat(1000);
    let exchange = Exchange::new(
        &format!("set idle 0 0 1000\r\n{value}\r\nget idle\r\n"),
        &format!("STORED\r\nVALUE idle 0 1000\r\n{value}\r\nEND\r\n"),
    );
    let mut buffer = [0; 4096];
    let measuring = async {
        let mut streams = Vec::new();
        for _ in 0..IDLE_CONNECTIONS {
            let mut stream = load::connect(gateway.address).await?;
            exchange.perform(&mut stream, &mut buffer).await?;
            streams.push(stream);
        }
        let resident = usage::resident_mb(gateway.process.id())?;
        for stream in &mut streams {
            exchange.perform(stream, &mut buffer).await.context("an idle connection was lost")?;
        }
        anyhow::Ok(resident)
    };
    let resident = time::timeout(Duration::from_secs(120), measuring).await??;
    println!(
        "\nThe gateway is resident in {} MB, and in {} MB with {IDLE_CONNECTIONS} idle connections.",
        three_digits(before),
        three_digits(resident),
    );
    let what = format!("gateway's memory with {IDLE_CONNECTIONS} idle connections");
    report.judge(&what, resident, AtMost(100.0), "MB");
    Ok(())
}
