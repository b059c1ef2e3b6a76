//! Rolls a new setting through four managed nodes under load, and then measures their idle agent.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use memdeck_local::{Process, SandboxHost};
use memdeck_model::{nodes::Node, operations::Operation, page::Page};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    dataset::{self, LoadTotals, under_load},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost, Under},
        Targets, three_digits,
    },
    rig::BenchRig,
    usage,
};

const CLUSTER: &str = "managed";
const MANAGED_NODES: usize = 4;
const NODE_MB: u64 = 256;
/// memcached starts with four.
const NEW_THREADS: u64 = 2;
/// The load runs for this long before the restart, which compares its hit ratios with that time's.
const LEAD_IN: Duration = Duration::from_secs(3);
const LEAD_OUT: Duration = Duration::from_millis(500);
/// It holds twelve reports, and the kernel counts the target's share of it as 30 ticks.
const IDLE_WINDOW: Duration = Duration::from_secs(60);

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    // Dropped last, as the nodes go with it.
    let host: SandboxHost = SandboxHost::new()?;
    let rig: BenchRig = BenchRig::start(binary).await?;
    let (agent, id): (Process, i64) = rig.agent(&host).await?;
    rig.post("/clusters", json!({ "name": CLUSTER })).await?;
    for _ in 0..MANAGED_NODES {
        let node: Value = json!({ "cluster": CLUSTER, "memory_mb": NODE_MB });
        rig.operate(&format!("/hosts/{id}/nodes"), node).await?;
    }
    let fields: Value = json!({ "cluster": CLUSTER, "quota_mb": 768 });
    let gateway = rig.filled_bucket("rolling", fields, options.keys).await?;

    roll(&rig, gateway.address, options.keys, report).await?;
    measure_idle(&agent, report).await?;
    // An agent that has lost its control server or its nodes would be cheap for no good reason.
    let listed: Value = rig.get(&format!("/hosts/{id}")).await?;
    ensure!(listed["state"] == "online", "the agent is out of contact: {listed}");
    ensure!(host.processes()?.len() == MANAGED_NODES, "the agent runs {:?}", host.processes()?);
    Ok(())
}

async fn roll(rig: &BenchRig, gateway: SocketAddr, keys: u64, report: &mut Targets) -> Result<()> {
    println!("\nA rolling restart of {MANAGED_NODES} nodes, with {keys} keys and a steady load");
    let path: String = format!("/clusters/{CLUSTER}/rolling-restart");
    let rolling = rig.operate(&path, json!({ "settings": { "threads": NEW_THREADS } }));
    let (answer, took, totals) = under_load(gateway, keys, [LEAD_IN, LEAD_OUT], rolling).await?;
    let LoadTotals { per_second, failures, misses, slowest_ms, .. } = totals;
    let seconds: f64 = took.as_secs_f64();
    let hit_percent: f64 = dataset::hit_percent(gateway, keys).await?;

    let nodes: Vec<Node> =
        rig.get::<Page<Node>>(&format!("/clusters/{CLUSTER}/nodes")).await?.items;
    let changed = nodes.iter().filter(|node| node.facts.threads == Some(NEW_THREADS));
    ensure!(changed.count() == MANAGED_NODES, "a node lacks the new setting: {nodes:?}");
    let operation: Operation = rig.get(&format!("/operations/{}", answer["operation_id"])).await?;
    for step in operation.restart.context("the operation is no restart")?.steps {
        println!("{:<24}{}", step.title, step.outcome.unwrap_or_default());
    }
    println!(
        "still hit %  requests/s  failed  missed  slowest ms  seconds\n\
         {hit_percent:>11.4}{per_second:>12.0}{failures:>8}{misses:>8}{slowest_ms:>12.1}{seconds:>9.1}"
    );
    let mut judge = |what: &str, figure, target, unit| {
        report.judge(&format!("a rolling restart: {what}"), figure, target, unit);
    };
    judge("keys that still hit, with one copy", hit_percent, AtLeast(100.0), "%");
    judge("failed requests", failures as f64, AtMost(0.0), "");
    judge("the slowest request", slowest_ms / 1000.0, AtMost(2.0), "s");
    judge("from the call until it is done", seconds, AtMost(30.0), "s");
    Ok(())
}

async fn measure_idle(agent: &Process, report: &mut Targets) -> Result<()> {
    let pid: u32 = agent.id();
    usage::forget_peak(pid)?;
    let idling = async {
        sleep(IDLE_WINDOW).await;
        Ok(())
    };
    let [percent] = usage::cpu_shares(|| Ok([usage::cpu_time(pid)?]), idling).await?;
    let peak_mb: f64 = usage::peak_resident_mb(pid)?;
    println!(
        "Their agent, idle for {} s: {}% of a core, and at most {} MB.",
        IDLE_WINDOW.as_secs(),
        three_digits(percent),
        three_digits(peak_mb),
    );
    report.judge("an idle agent: its share of a core", percent, Under(0.5), "%");
    report.judge("an idle agent: its resident memory", peak_mb, Under(20.0), "MB");
    Ok(())
}
