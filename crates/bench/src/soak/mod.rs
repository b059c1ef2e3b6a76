//! The soak: traffic through three gateways, while a node, a control server and Postgres are killed in
//! turn. It then looks for stale reads, lost configuration and memory that grows.

mod balancer;
mod changes;
mod deployment;
mod traffic;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use memdeck_checker::check::{self, Promise};
use tokio::time::sleep_until;

use self::{changes::ConfigChanges, deployment::SoakDeployment};
use crate::{
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        Targets, median, percentile, three_digits,
    },
};

/// A round is a minute, and has one fault in each third.
const TURN: Duration = Duration::from_secs(20);
/// What the allocator keeps differs by this much between two moments of the same load.
const MEMORY_NOISE: f64 = 1.1;
const VIOLATIONS_SHOWN: usize = 5;

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let rounds: u32 = options.soak_minutes;
    println!("\nA soak of {rounds} minutes\nminute  takeover s  leader MB  gateway MB");
    let mut soak: SoakDeployment = SoakDeployment::start(binary).await?;
    let mut changes: ConfigChanges = ConfigChanges::default();
    let mut takeovers: Vec<f64> = Vec::new();
    let mut memory: Vec<[f64; 2]> = Vec::new();
    let start: Instant = Instant::now();
    for round in 0..rounds {
        let until_turn = |turn: u32| sleep_until((start + TURN * (3 * round + turn)).into());
        soak.kill_node(round).await?;
        until_turn(1).await;

        // After the first quarter one control server leads to the end, so that its memory tells
        // something.
        let of_leader: bool = round < rounds.div_ceil(4);
        changes.change(&soak.rig).await?;
        let takeover: Option<f64> = soak.kill_server(of_leader).await?;
        takeovers.extend(takeover);
        until_turn(2).await;

        changes.change(&soak.rig).await?;
        soak.kill_postgres().await?;
        until_turn(3).await;

        let [leader, gateway]: [f64; 2] = soak.memory_mb()?;
        let takeover: String = takeover.map_or("-".to_owned(), three_digits);
        println!("{:>6}{takeover:>12}{leader:>11.1}{gateway:>12.1}", round + 1);
        memory.extend((!of_leader).then_some([leader, gateway]));
    }

    let lost: Vec<String> = changes.differences(&soak.rig).await?;
    lost.iter().for_each(|difference| println!("{difference}"));
    println!("{} changes of configuration", changes.changes);
    let mut stale: usize = 0;
    for history in soak.traffic.finish()? {
        let hits: usize = history.hits();
        println!("{history}, {hits} hits");
        let violations: Vec<check::Violation> = check::violations(&history, Promise::Fresh);
        violations.iter().take(VIOLATIONS_SHOWN).for_each(|violation| println!("{violation}"));
        stale += violations.len();
        // A cache that only misses is never stale either.
        let share: f64 = 100.0 * hits as f64 / history.calls.len() as f64;
        let what: String = format!("soak: calls that were hits in {}", history.bucket);
        report.judge(&what, share, AtLeast(25.0), "%");
    }
    report.judge("soak: stale or made-up reads", stale as f64, AtMost(0.0), "");
    report.judge("soak: configuration lost", lost.len() as f64, AtMost(0.0), "");
    report.judge("soak: the slowest takeover", percentile(takeovers, 1.0), AtMost(10.0), "s");
    judge_memory(&memory, report);
    Ok(())
}

/// Compares the last third of the leader's life with the first.
fn judge_memory(memory: &[[f64; 2]], report: &mut Targets) {
    let third: usize = memory.len() / 3;
    if third == 0 {
        return println!("A soak this short says nothing of memory.");
    }
    for (index, name) in ["leader", "standalone gateway"].into_iter().enumerate() {
        let level = |minutes: &[[f64; 2]]| median(minutes.iter().map(|both| both[index]));
        let growth: f64 = level(&memory[memory.len() - third..]) / level(&memory[..third]);
        let what: String = format!("soak: the {name}'s memory, late against early");
        report.judge(&what, growth, AtMost(MEMORY_NOISE), "x");
    }
}
