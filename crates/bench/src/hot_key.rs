//! What coalescing saves a node when all clients read one key, and what it costs when none is hot.

use anyhow::Result;
use memdeck_local::Memcached;
use serde_json::json;

use crate::{
    load::{CONNECTIONS, Load, ONE_KEY, Script, TurnResult},
    memcached_stats::MemcachedStats,
    options::BenchOptions,
    report::{BenchTarget::AtMost, MedianEstimate, Targets},
    rig::BenchRig,
    turns::{self, Contender},
};

struct HotKeyTurn {
    clients: TurnResult,
    /// What the nodes counted for every hundred of the clients' gets.
    node_gets: f64,
    /// The nodes' CPU time for each of the clients' gets.
    node_cpu_us: f64,
}

type TurnFigure = fn(&HotKeyTurn) -> f64;

const FIGURES: [(&str, TurnFigure); 6] = [
    ("nodes' gets for 100", |turn| turn.node_gets),
    ("nodes' CPU, ns a get", |turn| turn.node_cpu_us * 1000.0),
    ("gateway's CPU, µs a get", |turn| turn.clients.cpu_us),
    ("thousand gets a second", |turn| turn.clients.requests_per_second / 1000.0),
    ("p50 µs", |turn| turn.clients.p50_us),
    ("p99 µs", |turn| turn.clients.p99_us),
];

pub async fn measure(rig: &BenchRig, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let plain = rig.bucket("plain").await?;
    let fields = json!({ "quota_mb": 64, "coalesce_gets": true });
    let coalescing = rig.bucket_with("coalescing", fields).await?;
    let gateway = rig.gateway(&coalescing, 1).await?;
    let contenders = [
        Contender::bucket("a plain bucket", &gateway, &plain),
        Contender::proxy("a coalescing bucket", &gateway),
    ];
    for (name, keys) in [("one key", 1), ("keys of which none is hot", ONE_KEY.keys)] {
        let mut load: Load = ONE_KEY;
        (load.keys, load.sets) = (keys, 0.0);
        let script: Script = load.script();
        turns::fill(&script, &contenders).await?;
        let turn = async |_, bucket: &Contender| play(&script, bucket, &rig.nodes, options).await;
        let results = turns::alternate(name, &contenders, options.rounds, turn).await?;
        let (without, with) = (&results[0], &results[1]);
        println!("\n{CONNECTIONS} clients read {name}, in {} rounds", options.rounds);
        println!("{:<26}{:>10}{:>12}  coalescing over plain", "", "plain", "coalescing");
        for (label, figure) in FIGURES {
            let (plain, coalescing) = (without.median(figure), with.median(figure));
            println!("{label:<26}{plain:>10.1}{coalescing:>12.1}  {}", with.over(without, figure));
        }
        if keys == 1 {
            let percent = MedianEstimate::of_ratios(
                with.turns.iter().map(|turn| 100.0 * turn.node_gets),
                without.turns.iter().map(|turn| turn.node_gets),
            );
            let what = "a hot key: the node's gets with coalescing, of those without";
            report.judge_median(what, percent, AtMost(10.0), "%");
        }
    }
    Ok(())
}

async fn play(
    script: &Script,
    bucket: &Contender,
    nodes: &[Memcached],
    options: &BenchOptions,
) -> Result<HotKeyTurn> {
    let (gets_before, cpu_before) = gets_and_cpu_seconds(nodes).await?;
    let clients: TurnResult = script.play(bucket.address, bucket.pid, options.turn()).await?;
    let (gets, cpu) = gets_and_cpu_seconds(nodes).await?;
    let sent = clients.keys as f64;
    let (node_gets, node_cpu_us) =
        (100.0 * (gets - gets_before) / sent, 1e6 * (cpu - cpu_before) / sent);
    Ok(HotKeyTurn { clients, node_gets, node_cpu_us })
}

/// Of all `nodes` since they started, as they count them.
async fn gets_and_cpu_seconds(nodes: &[Memcached]) -> Result<(f64, f64)> {
    let (mut gets, mut cpu): (f64, f64) = (0.0, 0.0);
    for node in nodes {
        let stats = MemcachedStats::read(node).await?;
        gets += stats.get("cmd_get")?;
        cpu += stats.get("rusage_user")? + stats.get("rusage_system")?;
    }
    Ok((gets, cpu))
}
