//! Gives several servers turns under one load, and compares them round by round.

use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow};
use memdeck_local::Memcached;

use crate::{
    load::{CONNECTIONS, Load, Script, TurnResult},
    options::BenchOptions,
    report::{MedianEstimate, median, three_digits},
    rig::{NODES, PortBucket, ProxyProcess},
};

/// A process that a load is played against.
#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub address: SocketAddr,
    pub pid: u32,
}

impl Contender {
    pub fn proxy(name: &str, proxy: &ProxyProcess) -> Self {
        Self { name: name.to_owned(), address: proxy.address, pid: proxy.process.id() }
    }

    /// A gateway, at the port of another of its buckets.
    pub fn bucket(name: &str, gateway: &ProxyProcess, bucket: &PortBucket) -> Self {
        Self { address: (gateway.address.ip(), bucket.port).into(), ..Self::proxy(name, gateway) }
    }

    pub fn memcached(name: &str, server: &Memcached) -> Result<Self> {
        let pid: u32 = server.pid().with_context(|| format!("{name} has ended"))?;
        Ok(Self { name: name.to_owned(), address: server.address().parse()?, pid })
    }
}

/// A contender's turns under one load, one for each round.
pub struct ContenderResults<T = TurnResult> {
    pub turns: Vec<T>,
}

impl<T> ContenderResults<T> {
    pub fn median(&self, figure: fn(&T) -> f64) -> f64 {
        median(self.turns.iter().map(figure))
    }

    pub fn over(&self, other: &Self, figure: fn(&T) -> f64) -> MedianEstimate {
        MedianEstimate::of_ratios(self.turns.iter().map(figure), other.turns.iter().map(figure))
    }
}

/// Gives the contenders turns in rotating order, so that a drifting machine favours none. `play`
/// gets a contender's place in the list.
pub async fn alternate<T>(
    load: &str,
    contenders: &[Contender],
    rounds: u32,
    mut play: impl AsyncFnMut(usize, &Contender) -> Result<T>,
) -> Result<Vec<ContenderResults<T>>> {
    let mut results: Vec<ContenderResults<T>> =
        contenders.iter().map(|_| ContenderResults { turns: Vec::new() }).collect();
    for round in 0..rounds as usize {
        for place in (0..contenders.len()).map(|place| (place + round) % contenders.len()) {
            let contender: &Contender = &contenders[place];
            let turn: T = (play(place, contender).await)
                .with_context(|| format!("{load}, through {}", contender.name))?;
            results[place].turns.push(turn);
        }
    }
    Ok(results)
}

pub async fn fill(script: &Script, contenders: &[Contender]) -> Result<()> {
    for Contender { name, address, .. } in contenders {
        script.fill(*address).await.with_context(|| format!("cannot fill through {name}"))?;
    }
    Ok(())
}

pub fn heading(title: &str, options: &BenchOptions) {
    let BenchOptions { rounds, turn_ms, .. } = options;
    println!(
        "\n{title}\n{NODES} nodes, {CONNECTIONS} connections, medians of {rounds} turns of \
         {turn_ms} ms, with 95% intervals in brackets"
    );
}

/// How every row of a table begins.
pub fn label(load: &str, contender: &str) -> String {
    format!("{load:<19}{contender:<24}")
}

/// The names of the columns that [`closed_loop_row`] fills.
pub fn closed_loop_columns() -> String {
    let start: String = label("load", "through");
    format!("{start}{:>11}{:>9}{:>9}{:>16}", "requests/s", "p50 µs", "p99 µs", "CPU µs/request")
}

pub fn closed_loop_row(load: &Load, contender: &Contender, results: &ContenderResults) -> String {
    format!(
        "{}{:>11.0}{:>9.0}{:>9.0}{:>16}",
        label(load.name, &contender.name),
        results.median(|turn| turn.requests_per_second),
        results.median(|turn| turn.p50_us),
        results.median(|turn| turn.p99_us),
        three_digits(results.median(|turn| turn.cpu_us)),
    )
}

/// Heads the rows of [`compare`].
pub fn closed_loop_heading(title: &str, options: &BenchOptions) {
    heading(title, options);
    println!("{}", closed_loop_columns());
}

/// Fills the contenders, plays `load` against each in turn, and prints a row for each.
pub async fn compare<const N: usize>(
    load: &Load,
    contenders: &[Contender; N],
    options: &BenchOptions,
) -> Result<[ContenderResults; N]> {
    let script: Script = load.script();
    fill(&script, contenders).await?;
    let play = async |_, it: &Contender| script.play(it.address, it.pid, options.turn()).await;
    let results = alternate(load.name, contenders, options.rounds, play).await?;
    for (contender, results) in contenders.iter().zip(&results) {
        println!("{}", closed_loop_row(load, contender, results));
    }
    results.try_into().map_err(|_| anyhow!("a contender has no results"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_round_begins_one_contender_later_and_keeps_its_turns_paired() {
        let address = "127.0.0.1:1".parse().unwrap();
        let contenders =
            ["a", "b", "c"].map(|name| Contender { name: name.into(), address, pid: 0 });
        let mut order = String::new();
        let play = async |_, contender: &Contender| {
            order += &contender.name;
            Ok(order.len())
        };
        let results = alternate("load", &contenders, 3, play).await.unwrap();
        assert_eq!(order, "abcbcacab");
        let turns: Vec<_> = results.into_iter().map(|it| it.turns).collect();
        assert_eq!(turns, [[1, 6, 8], [2, 4, 9], [3, 5, 7]]);
    }
}
