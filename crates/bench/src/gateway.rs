//! The standalone gateway beside twemproxy and other peers: cost at full load, and latency below it.

use std::path::Path;

use anyhow::Result;

use crate::{
    fixed_rate::{FixedRateLoad, FixedRateTurn},
    floor,
    lineup::{GATEWAY, Lineup, TWEMPROXY},
    load::{
        CONNECTIONS, LARGE_GETS, Load, MULTI_GETS, ONE_KEY, PIPELINES, Script, VALUES_OF_20_KB,
    },
    memcaslap::{self, MEMCASLAP_20_KEYS, MEMCASLAP_ONE_KEY, MemcaslapLoad, MemcaslapTurn},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost, Under},
        MedianEstimate, Targets, three_digits,
    },
    rig::{BenchRig, ProxyProcess},
    turns::{self, Contender, ContenderResults, alternate, heading, label},
};

/// Each load, with the least that the gateway must serve per CPU-second, over twemproxy.
const CLOSED_LOOPS: [(Load, f64); 4] =
    [(ONE_KEY, 1.6), (MULTI_GETS, 2.5), (PIPELINES, 1.25), (VALUES_OF_20_KB, 1.6)];
const MEMCASLAP_LOADS: [(MemcaslapLoad, f64); 2] =
    [(MEMCASLAP_ONE_KEY, 1.6), (MEMCASLAP_20_KEYS, 2.5)];
const HALF_PEAK: &str = "half of peak rate";
const MIXED: &str = "mixed sizes";

/// The turns that find twemproxy's peak rate.
const PEAK_TURNS: u32 = 5;
/// The mixed load leaves a proxy mostly idle, so that a small request waits only for large ones.
const SMALL_PER_SECOND: u32 = 4000;
const LARGE_PER_SECOND: u32 = 200;
const LARGE_CONNECTIONS: usize = 4;
/// memcaslap stores new keys in every turn.
const ROOMY_QUOTA_MB: u64 = 400;

const PER_CPU: &str = "requests per CPU-second";

/// One run of the comparison.
struct GatewayComparison<'a> {
    rig: &'a BenchRig,
    lineup: Lineup,
    options: &'a BenchOptions,
    /// Goes before the name of each target.
    setting: &'a str,
    report: &'a mut Targets,
}

/// Every contender under every load.
pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let names: Vec<&str> = (CLOSED_LOOPS.iter().map(|(load, _)| load.name))
        .chain([HALF_PEAK, MIXED])
        .chain(MEMCASLAP_LOADS.iter().map(|(load, _)| load.name))
        .collect();
    options.check_load(&names)?;
    let memcaslap_loads: Vec<&(MemcaslapLoad, f64)> =
        MEMCASLAP_LOADS.iter().filter(|(load, _)| options.wants_load(load.name)).collect();
    if !memcaslap_loads.is_empty() {
        memcaslap::program()?;
    }
    let rig: BenchRig = BenchRig::start(binary).await?;
    let mut lineup: Lineup = Lineup::pair(&rig, ROOMY_QUOTA_MB).await?;
    lineup.add_others(&rig, binary, options).await?;
    let mut run = GatewayComparison { rig: &rig, lineup, options, setting: "", report };

    run.closed_loops(true).await?;
    if options.wants_load(HALF_PEAK) {
        run.half_peak().await?;
    }
    if options.wants_load(MIXED) {
        run.mixed().await?;
    }
    for (load, least) in memcaslap_loads {
        run.memcaslap(load, *least).await?;
    }
    run.lineup.finish(&rig).await
}

/// The gateway and twemproxy alone, at full load. `setting` goes before the name of each target.
pub async fn against_twemproxy(
    rig: &BenchRig,
    options: &BenchOptions,
    setting: &str,
    report: &mut Targets,
) -> Result<()> {
    options.check_load(&CLOSED_LOOPS.map(|(load, _)| load.name))?;
    let lineup: Lineup = Lineup::pair(rig, 64).await?;
    let mut run = GatewayComparison { rig, lineup, options, setting, report };
    run.closed_loops(false).await?;
    run.lineup.finish(rig).await
}

impl GatewayComparison<'_> {
    /// `with_bounds` adds what no proxy is: a node without one, and the floor.
    async fn closed_loops(&mut self, with_bounds: bool) -> Result<()> {
        let options: &BenchOptions = self.options;
        for (load, least) in CLOSED_LOOPS.iter().filter(|it| options.wants_load(it.0.name)) {
            let script: Script = load.script();
            self.lineup.fill(&script).await?;
            let mut contenders: Vec<Contender> = self.lineup.contenders.clone();
            let mut scripts: Vec<Script> = vec![script.clone(); contenders.len()];
            let _floor: Option<ProxyProcess> = if with_bounds {
                let direct = Contender::memcached("one node, direct", &self.rig.nodes[0])?;
                script.fill(direct.address).await?;
                let floor: ProxyProcess = floor::start(load).await?;
                contenders.extend([direct, Contender::proxy("the floor", &floor)]);
                scripts.extend([script, load.floor_script()]);
                Some(floor)
            } else {
                None
            };

            heading(&format!("At full load, one thread each: {}", load.name), options);
            let play = async |place: usize, it: &Contender| {
                scripts[place].play(it.address, it.pid, options.turn()).await
            };
            let results = alternate(load.name, &contenders, options.rounds, play).await?;
            self.lineup.count(&results, |turn| turn.keys);
            let rows = contenders.iter().zip(&results);
            let rows = rows.map(|(contender, it)| turns::closed_loop_row(load, contender, it));
            let columns: String = turns::closed_loop_columns();
            let ratio = print_table(&columns, rows, &results, PER_CPU, |it| it.cpu_us.recip());

            let what: String = self.target_name(load.name, PER_CPU);
            self.report.judge_median(&what, ratio, AtLeast(*least), "x");
            let p99 = results[GATEWAY].over(&results[TWEMPROXY], |turn| turn.p99_us);
            let what: String = self.target_name(load.name, "p99");
            self.report.judge_median(&what, p99, AtMost(1.0), "x");
        }
        Ok(())
    }

    async fn memcaslap(&mut self, load: &MemcaslapLoad, least: f64) -> Result<()> {
        let (options, contenders) = (self.options, self.lineup.contenders.clone());
        heading(&format!("At full load, one thread each: {}", load.name), options);
        let play = async |_, it: &Contender| load.play(it.address, it.pid, options.turn()).await;
        let results: Vec<ContenderResults<MemcaslapTurn>> =
            alternate(load.name, &contenders, options.rounds, play).await?;
        self.lineup.count(&results, |turn| turn.keys);
        let columns: String =
            format!("{}{:>11}{:>16}", label("load", "through"), "requests/s", "CPU µs/request");
        let rows = contenders.iter().zip(&results).map(|(contender, results)| {
            format!(
                "{}{:>11.0}{:>16}",
                label(load.name, &contender.name),
                results.median(|turn| turn.requests_per_second),
                three_digits(results.median(|turn| turn.cpu_us)),
            )
        });
        let ratio = print_table(&columns, rows, &results, PER_CPU, |turn| turn.cpu_us.recip());
        let what: String = self.target_name(load.name, PER_CPU);
        self.report.judge_median(&what, ratio, AtLeast(least), "x");
        Ok(())
    }

    async fn half_peak(&mut self) -> Result<()> {
        let (options, script) = (self.options, ONE_KEY.script());
        self.lineup.fill(&script).await?;
        let twemproxy: &[Contender] = &self.lineup.contenders[TWEMPROXY..=TWEMPROXY];
        let play = async |_, it: &Contender| script.play(it.address, it.pid, options.turn()).await;
        let peaks = alternate(ONE_KEY.name, twemproxy, PEAK_TURNS, play).await?;
        let per_second: u32 = (peaks[0].median(|turn| turn.requests_per_second) / 2.0) as u32;

        let title = format!("One key, {per_second} times a second, which is half twemproxy's peak");
        heading(&title, options);
        let load = FixedRateLoad { script, per_second, connections: CONNECTIONS };
        let play = async |_, it: &Contender| load.play(it.address, options.turn()).await;
        let ratio: MedianEstimate = self.latencies(HALF_PEAK, play).await?;
        let what: String = self.target_name(HALF_PEAK, "p99");
        self.report.judge_median(&what, ratio, Under(1.0), "x");
        Ok(())
    }

    /// Both parts arrive at fixed rates, or a faster proxy would be given more large values to move.
    async fn mixed(&mut self) -> Result<()> {
        let small = FixedRateLoad {
            script: ONE_KEY.script(),
            per_second: SMALL_PER_SECOND,
            connections: CONNECTIONS,
        };
        let large = FixedRateLoad {
            script: LARGE_GETS.script(),
            per_second: LARGE_PER_SECOND,
            connections: LARGE_CONNECTIONS,
        };
        self.lineup.fill(&small.script).await?;
        self.lineup.fill(&large.script).await?;
        let title: String = format!(
            "One key, {SMALL_PER_SECOND} times a second, while others get {} KB \
             {LARGE_PER_SECOND} times a second",
            LARGE_GETS.value_bytes / 1024
        );
        heading(&title, self.options);
        let length = self.options.turn();
        let play = async |_, it: &Contender| {
            let (large, small) = tokio::try_join!(
                large.play_apart(it.address, length),
                small.play(it.address, length)
            )?;
            let fell_behind: bool = small.fell_behind || large.fell_behind;
            Ok(FixedRateTurn { keys: small.keys + large.keys, fell_behind, ..small })
        };
        self.latencies(MIXED, play).await.map(drop)
    }

    /// Prints a table, and returns the gateway's p99 over twemproxy's. That is not measured if the
    /// generator fell behind in half the turns of either, as it could then decide the median.
    async fn latencies(
        &mut self,
        load: &str,
        play: impl AsyncFnMut(usize, &Contender) -> Result<FixedRateTurn>,
    ) -> Result<MedianEstimate> {
        let rounds: u32 = self.options.rounds;
        let results = alternate(load, &self.lineup.contenders, rounds, play).await?;
        self.lineup.count(&results, |turn| turn.keys);
        let behind = |results: &ContenderResults<FixedRateTurn>| {
            results.turns.iter().filter(|turn| turn.fell_behind).count()
        };
        let columns: String = format!(
            "{}{:>9}{:>9}{:>19}{:>14}",
            label("load", "through"),
            "p50 µs",
            "p99 µs",
            "sent late, p99 µs",
            "turns behind"
        );
        let rows = self.lineup.contenders.iter().zip(&results).map(|(contender, results)| {
            format!(
                "{}{:>9.0}{:>9.0}{:>19.0}{:>14}",
                label(load, &contender.name),
                results.median(|turn| turn.p50_us),
                results.median(|turn| turn.p99_us),
                results.median(|turn| turn.late_p99_us),
                behind(results),
            )
        });
        let ratio = print_table(&columns, rows, &results, "p99", |turn| turn.p99_us);
        if [GATEWAY, TWEMPROXY].iter().any(|it| 2 * behind(&results[*it]) >= rounds as usize) {
            println!(
                "The generator could not keep this rate, so these are not the proxies' waits."
            );
            return Ok(MedianEstimate::of([]));
        }
        Ok(ratio)
    }

    fn target_name(&self, load: &str, figure: &str) -> String {
        format!("{}{load}: {figure}, over twemproxy's", self.setting)
    }
}

/// Prints `rows`, each with its contender's `figure` over twemproxy's and the gateway's over its
/// own. Returns the gateway's over twemproxy's.
fn print_table<T>(
    columns: &str,
    rows: impl Iterator<Item = String>,
    results: &[ContenderResults<T>],
    name: &str,
    figure: fn(&T) -> f64,
) -> MedianEstimate {
    let ratio = |over: usize, under: usize| results[over].over(&results[under], figure);
    let cell = |over: usize, under: usize| {
        if over == under { String::new() } else { ratio(over, under).to_string() }
    };
    let first: String = format!("{name}: over twemproxy's");
    let width: usize = first.len().max(cell(GATEWAY, TWEMPROXY).len()) + 2;
    println!("{columns}  {first:<width$}the gateway's over it");
    for (place, row) in rows.enumerate() {
        let line = format!("{row}  {:<width$}{}", cell(place, TWEMPROXY), cell(GATEWAY, place));
        println!("{}", line.trim_end());
    }
    ratio(GATEWAY, TWEMPROXY)
}
