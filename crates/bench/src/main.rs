//! Measures a release build of Memdeck from outside, and prints each figure beside its target.

mod adoption;
mod changes;
mod console;
mod dataset;
mod failover;
mod fixed_rate;
mod fleet;
mod floor;
mod gateway;
mod gateway_costs;
mod hot_key;
mod large;
mod lineup;
mod load;
mod memcached_proxy;
mod memcached_stats;
mod memcaslap;
mod options;
mod rebalance;
mod report;
mod restart;
mod rig;
mod routing;
mod sampling;
mod sharing;
mod shop;
mod sizing;
mod soak;
mod tenancy;
mod turns;
mod usage;

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    memcached_proxy::MemcachedProxyProgram,
    options::{BenchOptions, Benchmark},
    report::Targets,
    rig::BenchRig,
};

// One thread, so that the load takes at most one core from what it measures.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    measure(&BenchOptions::parse()).await.unwrap_or_else(|error| {
        eprintln!("bench: {error:#}");
        ExitCode::FAILURE
    })
}

async fn measure(options: &BenchOptions) -> Result<ExitCode> {
    if let Some(load) = &options.serve_floor {
        return floor::run(load).await.map(|()| ExitCode::SUCCESS);
    }
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let binary = match &options.binary {
        Some(file) => std::path::absolute(file)?,
        None => std::env::current_exe()?.with_file_name("memdeck"),
    };
    if let Some(file) = &options.baseline {
        ensure!(file.is_file(), "the baseline, {}, is not a file", file.display());
    }
    if let Some(file) = &options.memcached_proxy {
        MemcachedProxyProgram::check(file).await?;
    }
    if options.json {
        ensure!(options.benchmarks == [Benchmark::Shop], "--json is for `./x bench shop` alone");
        println!("{}", serde_json::to_string_pretty(&shop::measure(&binary, options).await?)?);
        return Ok(ExitCode::SUCCESS);
    }
    println!("{}", usage::machine().context("the benchmarks need Linux's /proc")?);

    let rig = BenchRig::start(&binary).await?;
    let mut report = Targets::default();
    for benchmark in Benchmark::value_variants() {
        let by_default = options.benchmarks.is_empty()
            && !matches!(benchmark, Benchmark::Large | Benchmark::Changes | Benchmark::Soak);
        if !by_default && !options.benchmarks.contains(benchmark) {
            continue;
        }
        match benchmark {
            Benchmark::Gateway => gateway::measure(&binary, options, &mut report).await?,
            Benchmark::Threads => gateway_costs::threads(&rig, options, &mut report).await?,
            Benchmark::Idle => gateway_costs::idle_connections(&rig, &mut report).await?,
            Benchmark::Copies => gateway_costs::copies(&rig, options).await?,
            Benchmark::HotKey => hot_key::measure(&rig, options, &mut report).await?,
            Benchmark::Failover => {
                failover::measure(&binary, options, &mut report).await?;
                gateway_costs::against_baseline(&binary, options, &mut report).await?
            }
            Benchmark::Rebalance => rebalance::measure(&binary, options, &mut report).await?,
            Benchmark::Adoption => adoption::measure(&binary, options, &mut report).await?,
            Benchmark::Restart => restart::measure(&binary, options, &mut report).await?,
            Benchmark::Sweep => tenancy::sweeps(&binary, options, &mut report).await?,
            Benchmark::Sizing => sizing::measure(&binary, &mut report).await?,
            Benchmark::Sharing => sharing::measure(&binary, &mut report).await?,
            Benchmark::Sampling => sampling::measure(&rig, options, &mut report).await?,
            Benchmark::Buckets => tenancy::many_buckets(&binary, options, &mut report).await?,
            Benchmark::Routing => routing::measure(&binary, options, &mut report).await?,
            Benchmark::Shop => shop::judge(&shop::measure(&binary, options).await?, &mut report),
            Benchmark::Fleet => fleet::measure(&binary, options, &mut report).await?,
            Benchmark::Large => large::measure(&binary, options, &mut report).await?,
            Benchmark::Changes => changes::measure(&binary, options, &mut report).await?,
            Benchmark::Soak => soak::measure(&binary, options, &mut report).await?,
            Benchmark::Console => console::measure(&rig, options, &mut report).await?,
        }
    }
    Ok(report.close())
}
