//! The command line.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Benchmark {
    /// The gateway beside twemproxy, memcached's proxy, direct access and the floor
    Gateway,
    /// The gateway on one thread and on several
    Threads,
    /// The gateway's memory with 10,000 idle connections
    Idle,
    /// Chart delay, page times, bundle size and memory of `memdeck serve`
    Console,
    /// Writes with one copy and with two
    Copies,
    /// The node's load when 64 clients read one key, with coalescing and without
    HotKey,
    /// A node is killed under load, and the healthy path beside `--baseline`
    Failover,
    /// A full cluster grows by a node and shrinks again, beside twemproxy
    Rebalance,
    /// A twemproxy pool is shared, taken over and finished under load
    Adoption,
    /// A new setting is rolled through four managed nodes under load, and their agent idles
    Restart,
    /// Sweeping and flushing a full bucket
    Sweep,
    /// Predicted hit ratios beside those that the quotas really give
    Sizing,
    /// Four unlike applications, with equal quotas and with memory sharing
    Sharing,
    /// What sampling costs of a loaded gateway's CPU
    Sampling,
    /// Creating, listing and serving with 10,000 buckets
    Buckets,
    /// The routing client's latency, beside a bare node's and a gateway's
    Routing,
    /// The example shop, with each way to cache
    Shop,
    /// Collecting from 50 and from 500 nodes, and serving their charts
    Fleet,
    /// The costs of 1,000 nodes, and of each gateway before them. It runs only when named
    Large,
    /// Flushes and new buckets with 1,000 nodes, 10,000 buckets and 10 gateways. It runs only when named
    Changes,
    /// Traffic while nodes, control servers and Postgres are killed in turn. It runs only when named
    Soak,
}

/// Measures Memdeck on this machine, which should be otherwise idle. Fails if a target is missed
#[derive(Parser)]
#[command(name = "./x bench", bin_name = "./x bench")]
pub struct BenchOptions {
    /// What to measure [default: all but `large`, `changes` and `soak`]
    #[arg(value_name = "NAME")]
    pub benchmarks: Vec<Benchmark>,

    /// Only the gateway's loads whose name holds this text, in any case
    #[arg(long, default_value = "", hide_default_value = true, value_name = "TEXT")]
    pub load: String,

    /// Turns that each contender gets. Figures are the medians, and 6 turns give them an interval
    #[arg(long, default_value_t = 12, value_parser = value_parser!(u32).range(1..=100))]
    pub rounds: u32,

    /// The length of a turn
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u64).range(100..=600_000))]
    pub turn_ms: u64,

    /// Lets the control server collect this much history before its pages are timed
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(0..=86_400))]
    pub history_seconds: u64,

    /// The keys that the cluster holds while it grows, shrinks, restarts or is swept, and that are adopted
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10_000..=2_000_000))]
    pub keys: u64,

    /// The nodes of the larger fleet. The smaller has a tenth, and `large` and `changes` twice as many
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u64).range(40..=500))]
    pub nodes: u64,

    /// How long the shop is measured with each way to cache
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=600))]
    pub seconds: u64,

    /// Prints the shop's figures as JSON, and judges none of them
    #[arg(long)]
    pub json: bool,

    /// The requests a second under which `failover` kills a node
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u32).range(100..=20_000))]
    pub rate: u32,

    /// The length of the soak
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=120))]
    pub soak_minutes: u32,

    /// The memdeck to measure [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,

    /// An earlier memdeck, whose gateway takes turns too in `gateway` and `failover`
    #[arg(long, env = "MEMDECK_BASELINE_BIN", value_name = "FILE")]
    pub baseline: Option<PathBuf>,

    /// In `gateway`, one more gateway takes turns, started with these flags. May be repeated
    #[arg(long = "variant", allow_hyphen_values = true, value_name = "FLAGS")]
    pub variants: Vec<String>,

    /// A memcached built with `--enable-proxy`, whose proxy takes turns too in `gateway`
    #[arg(long, env = "MEMDECK_MEMCACHED_PROXY", value_name = "FILE")]
    pub memcached_proxy: Option<PathBuf>,

    /// Is the floor of this load, for the benchmark that started it
    #[arg(long, hide = true, value_name = "LOAD")]
    pub serve_floor: Option<String>,
}

impl BenchOptions {
    pub fn turn(&self) -> Duration {
        Duration::from_millis(self.turn_ms)
    }

    pub fn wants_load(&self, name: &str) -> bool {
        name.to_lowercase().contains(&self.load.to_lowercase())
    }

    /// Fails unless one of a benchmark's loads is wanted, or it would pass with nothing measured.
    pub fn check_load(&self, names: &[&str]) -> Result<()> {
        let matches: bool = names.iter().any(|name| self.wants_load(name));
        ensure!(matches, "--load `{}` matches none of {names:?}", self.load);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_is_chosen_in_any_case_and_one_that_matches_nothing_is_refused() {
        let check = |text| {
            let options = BenchOptions::parse_from(["bench", "--load", text]);
            options.check_load(&["pipelines of 32", "20 KB values"]).map_err(|it| it.to_string())
        };
        assert_eq!(["", "Pipelines", "20 kb"].map(check), [Ok(()), Ok(()), Ok(())]);
        let refusal = r#"--load `sets` matches none of ["pipelines of 32", "20 KB values"]"#;
        assert_eq!(check("sets"), Err(refusal.to_owned()));
    }
}
