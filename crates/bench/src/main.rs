//! Measures a release build of Memdeck from outside, and prints each figure beside its target.

mod console;
mod failover;
mod fleet;
mod gateway;
mod large;
mod load;
mod rebalance;
mod report;
mod rig;
mod shop;
mod sizing;
mod soak;
mod stock;
mod tenancy;
mod usage;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{report::Report, rig::Rig};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// The gateway, twemproxy and direct access, under four loads
    Gateway,
    /// The gateway on one thread and on several
    Threads,
    /// The gateway's memory with 10,000 idle connections
    Idle,
    /// Chart delay, page times, bundle size and memory of `memdeck serve`
    Console,
    /// Writes with one copy and with two
    Copies,
    /// A node is killed under load, and the healthy path beside `--baseline`
    Failover,
    /// A full cluster grows by a node and shrinks again, beside twemproxy
    Rebalance,
    /// Sweeping and flushing a full bucket
    Sweep,
    /// Predicted hit ratios beside those that the quotas really give
    Sizing,
    /// Creating, listing and serving with 10,000 buckets
    Buckets,
    /// The example shop, with each way to cache
    Shop,
    /// Collecting from 50 and from 500 nodes, and serving their charts
    Fleet,
    /// The costs of 1,000 nodes, and of each gateway before them. It runs only when named
    Large,
    /// Traffic while nodes, consoles and Postgres are killed in turn. It runs only when named
    Soak,
}

/// Measures Memdeck on this machine, which should be otherwise idle. Fails if a target is missed
#[derive(Parser)]
#[command(name = "./x bench", bin_name = "./x bench")]
struct Options {
    /// What to measure [default: all but `large` and `soak`]
    #[arg(value_name = "NAME")]
    benchmarks: Vec<Benchmark>,

    /// Only the gateway's loads whose name holds this text
    #[arg(long, default_value = "", hide_default_value = true, value_name = "TEXT")]
    load: String,

    /// Turns that each contender gets. Figures are the medians
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,

    /// The length of a turn
    #[arg(long, default_value_t = 1500, value_parser = value_parser!(u64).range(100..=600_000))]
    turn_ms: u64,

    /// Lets the console collect this much history before its pages are timed
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(0..=86_400))]
    history_seconds: u64,

    /// The keys that the cluster holds while it grows, shrinks or is swept
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10_000..=2_000_000))]
    keys: u64,

    /// The nodes of the larger fleet. The smaller has a tenth, and `large` twice as many
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u64).range(40..=500))]
    nodes: u64,

    /// How long the shop is measured with each way to cache
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,

    /// Prints the shop's figures as JSON, and judges none of them
    #[arg(long)]
    json: bool,

    /// The requests a second under which `failover` kills a node
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u32).range(100..=20_000))]
    rate: u32,

    /// The length of the soak
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=120))]
    soak_minutes: u32,

    /// The memdeck to measure [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,

    /// An earlier memdeck, beside which `failover` measures the healthy path
    #[arg(long, env = "MEMDECK_BASELINE_BIN", value_name = "FILE")]
    baseline: Option<PathBuf>,
}

impl Options {
    fn turn(&self) -> Duration {
        Duration::from_millis(self.turn_ms)
    }
}

// One thread, so that the load takes at most one core from what it measures.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match measure(&Options::parse()).await {
        Ok(code) => code,
        Err(error) => {
            eprintln!("bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn measure(options: &Options) -> Result<ExitCode> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let binary = match &options.binary {
        Some(file) => std::path::absolute(file)?,
        None => std::env::current_exe()?.with_file_name("memdeck"),
    };
    if let Some(file) = &options.baseline {
        ensure!(file.is_file(), "the baseline, {}, is not a file", file.display());
    }
    if options.json {
        ensure!(options.benchmarks == [Benchmark::Shop], "--json is for `./x bench shop` alone");
        println!("{}", serde_json::to_string_pretty(&shop::measure(&binary, options).await?)?);
        return Ok(ExitCode::SUCCESS);
    }
    println!("{}", usage::machine().context("the benchmarks need Linux's /proc")?);

    let rig = Rig::start(&binary).await?;
    let mut report = Report::default();
    for benchmark in Benchmark::value_variants() {
        let by_default = options.benchmarks.is_empty()
            && !matches!(benchmark, Benchmark::Large | Benchmark::Soak);
        if by_default || options.benchmarks.contains(benchmark) {
            match benchmark {
                Benchmark::Gateway => {
                    gateway::against_twemproxy(&rig, options, "", &mut report).await?
                }
                Benchmark::Threads => gateway::threads(&rig, options, &mut report).await?,
                Benchmark::Idle => gateway::idle_connections(&rig, &mut report).await?,
                Benchmark::Copies => gateway::copies(&rig, options).await?,
                Benchmark::Failover => {
                    failover::measure(&binary, options, &mut report).await?;
                    gateway::against_baseline(&binary, options, &mut report).await?
                }
                Benchmark::Rebalance => rebalance::measure(&binary, options, &mut report).await?,
                Benchmark::Sweep => tenancy::sweeps(&binary, options, &mut report).await?,
                Benchmark::Sizing => sizing::measure(&binary, &mut report).await?,
                Benchmark::Buckets => tenancy::many_buckets(&binary, options, &mut report).await?,
                Benchmark::Shop => {
                    shop::judge(&shop::measure(&binary, options).await?, &mut report)
                }
                Benchmark::Fleet => fleet::measure(&binary, options, &mut report).await?,
                Benchmark::Large => large::measure(&binary, options).await?,
                Benchmark::Soak => soak::measure(&binary, options, &mut report).await?,
                Benchmark::Console => console::measure(&rig, options, &mut report).await?,
            }
        }
    }
    Ok(report.close())
}
