//! The standalone gateway: its cost beside twemproxy's, its threads, copies and idle connections.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::time;

use crate::{
    load::{self, CONNECTIONS, Exchange, LOADS, Load, PIPELINES, SETS, TurnResult},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        MedianEstimate, Targets, median, three_digits,
    },
    rig::{self, BenchRig, NODES, ProxyProcess},
    usage,
};

const IDLE_CONNECTIONS: usize = 10_000;
/// Equal binaries would miss a target of 1 in every second run.
const SPEED_NOISE: f64 = 0.95;

/// A process that a load is played against.
struct Contender {
    name: String,
    address: SocketAddr,
    pid: u32,
}

impl Contender {
    fn proxy(name: &str, proxy: &ProxyProcess) -> Self {
        Self { name: name.to_owned(), address: proxy.address, pid: proxy.process.id() }
    }
}

/// A contender's turns under one load.
struct ContenderResults {
    turns: Vec<TurnResult>,
    keys: u64,
}

impl ContenderResults {
    fn median(&self, figure: fn(&TurnResult) -> f64) -> f64 {
        median(self.turns.iter().map(figure))
    }

    fn over(&self, other: &Self, figure: fn(&TurnResult) -> f64) -> MedianEstimate {
        MedianEstimate::of_ratios(self.turns.iter().map(figure), other.turns.iter().map(figure))
    }
}

/// `setting` goes before the name of each target.
pub async fn against_twemproxy(
    rig: &BenchRig,
    options: &BenchOptions,
    setting: &str,
    report: &mut Targets,
) -> Result<()> {
    let loads: Vec<&Load> = LOADS.iter().filter(|load| load.name.contains(&options.load)).collect();
    ensure!(!loads.is_empty(), "--load matches none of {:?}", LOADS.map(|load| load.name));
    let bucket = rig.bucket("throughput").await?;
    let (gateway, twemproxy) =
        (rig.gateway(&bucket, 1).await?, rig::twemproxy(&rig.nodes, None).await?);
    let node = &rig.nodes[0];
    let contenders = [
        Contender::proxy("gateway", &gateway),
        Contender::proxy("twemproxy", &twemproxy),
        Contender {
            name: "one node, direct".to_owned(),
            address: node.address().parse()?,
            pid: node.pid().context("the node has ended")?,
        },
    ];
    heading("The gateway and twemproxy, one thread each", options);
    let mut keys_sent = 0;
    for load in loads {
        let [ours, theirs, _] = compare(load, &contenders, options).await?;
        keys_sent += ours.keys;
        let ratio = |figure| ours.over(&theirs, figure);
        let what = format!("{setting}{}: requests per CPU-second, over twemproxy's", load.name);
        report.judge_median(&what, ratio(|turn| turn.cpu_us.recip()), AtLeast(1.25), "x");
        let what = format!("{setting}{}: p99, over twemproxy's", load.name);
        report.judge_median(&what, ratio(|turn| turn.p99_us), AtMost(1.0), "x");
    }

    // Stopping makes it send its last counters.
    drop(gateway);
    let mut counted = 0;
    for _ in 0..100 {
        counted = rig.counted_ops(&bucket).await?;
        if counted >= keys_sent {
            break;
        }
        time::sleep(Duration::from_millis(100)).await;
    }
    ensure!(
        counted == keys_sent,
        "the control server counted {counted} ops of the {keys_sent} sent"
    );
    println!("Analytics were on: the control server counted exactly the {keys_sent} ops sent.");
    Ok(())
}

pub async fn threads(rig: &BenchRig, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let threads = (std::thread::available_parallelism()?.get() / 2).clamp(2, 4);
    let bucket = rig.bucket("threads").await?;
    let (one, several) = (rig.gateway(&bucket, 1).await?, rig.gateway(&bucket, threads).await?);
    let flag = format!("--threads {threads}");
    heading("More threads, which pay only where cores are free", options);
    let contenders = [Contender::proxy("--threads 1", &one), Contender::proxy(&flag, &several)];
    compare(&PIPELINES, &contenders, options).await?;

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
    let address = SocketAddr::new(gateway.address.ip(), one.port);
    let contenders = [
        Contender { address, ..Contender::proxy("one copy", &gateway) },
        Contender::proxy("two copies", &gateway),
    ];
    heading("What a second copy costs", options);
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
        heading(&format!("The healthy path, {name}"), options);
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

fn heading(title: &str, options: &BenchOptions) {
    let BenchOptions { rounds, turn_ms, .. } = options;
    println!(
        "\n{title}: {NODES} nodes, {CONNECTIONS} connections, medians of {rounds} turns of \
         {turn_ms} ms\n{:<17}{:<17}{:>11}{:>9}{:>9}{:>17}",
        "load", "through", "requests/s", "p50 µs", "p99 µs", "CPU µs/request"
    );
}

/// Gives the contenders turns in rotating order, so that a drifting machine favours none.
async fn compare<const N: usize>(
    load: &Load,
    contenders: &[Contender; N],
    options: &BenchOptions,
) -> Result<[ContenderResults; N]> {
    let script = load.script();
    let mut results = [(); N].map(|()| ContenderResults { turns: Vec::new(), keys: 0 });
    for (contender, result) in contenders.iter().zip(&mut results) {
        result.keys += script.fill(contender.address).await.context(contender.name.clone())?;
    }
    for round in 0..options.rounds as usize {
        for place in (0..N).map(|place| (place + round) % N) {
            let Contender { name, address, pid } = &contenders[place];
            let turn = (script.play(*address, *pid, options.turn()).await)
                .with_context(|| format!("{}, through {name}", load.name))?;
            results[place].keys += turn.keys;
            results[place].turns.push(turn);
        }
    }
    for (contender, result) in contenders.iter().zip(&results) {
        println!(
            "{:<17}{:<17}{:>11.0}{:>9.0}{:>9.0}{:>17}",
            load.name,
            contender.name,
            result.median(|turn| turn.requests_per_second),
            result.median(|turn| turn.p50_us),
            result.median(|turn| turn.p99_us),
            three_digits(result.median(|turn| turn.cpu_us)),
        );
    }
    Ok(results)
}
