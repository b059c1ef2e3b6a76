//! What a control server costs that watches a large fleet, beside one that watches a tenth of it.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use memdeck_local::Memcached;
use memdeck_model::stats::Series;
use tokio::{net::TcpStream, time};

use crate::{
    console::ConsoleBrowser,
    load::{self, Exchange},
    options::BenchOptions,
    report::{
        BenchTarget::{self, AtLeast, AtMost},
        Targets, median, percentile, three_digits,
    },
    rig::{BenchRig, NODES, ProxyProcess, small_nodes},
    usage,
};

const KEYS_FOR_EACH_NODE: usize = 10;
const KEYS_IN_A_GET: usize = 50;
/// For the first sweep and the first connections.
const SETTLING_SECONDS: u64 = 8;
/// Holds one roll-up of a minute.
const WATCHED_SECONDS: u64 = 60;
const SWEPT_SECONDS: u64 = 20;
const PAGE_LOADS: usize = 40;
const PAGES: [(&str, &str); 5] = [
    ("the overview", "/"),
    ("a 30-day chart", "/analytics?range=30d"),
    ("a node's 30-day chart", "/nodes/1?range=30d"),
    ("a day's chart", "/analytics?range=24h"),
    ("the list of nodes", "/nodes"),
];
/// The first of [`PAGES`], which have a target.
const JUDGED_PAGES: usize = 3;

/// Copies the newest whole minute back through time: every subject gets 30 days of hours and three
/// hours of minutes, and the cluster a day of minutes.
const BACKFILL: &str = "
    create temporary table minute as select * from samples_by_minute where at = (select max(at) from samples_by_minute);
    create function pg_temp.repeat_back(parent text, step interval, newest timestamptz, first int, last int, kinds int[])
    returns void language plpgsql as $$ begin
        for n in reverse last..first loop
            perform provide_partition(parent, newest - n * step);
            execute format('insert into %I select $1, %s from minute where kind = any($2) order by kind, subject', parent,
                           (select string_agg(quote_ident(attname), ', ' order by attnum) from pg_attribute
                            where attrelid = 'minute'::regclass and attnum > 1))
            using newest - n * step, kinds;
        end loop;
    end $$;
    select pg_temp.repeat_back('samples_by_hour', '1 hour', hours, 1, 720, '{0,1,2,3,4,5}') from rolled_up;
    select pg_temp.repeat_back('samples_by_minute', '1 minute', min(at), 181, 1440, '{0,2}'),
           pg_temp.repeat_back('samples_by_minute', '1 minute', min(at), 1, 180, '{0,1,2,3,4,5}') from samples_by_minute";

/// Fields drop in this order: Memdeck stops before its nodes go.
struct WatchedFleet {
    client: TcpStream,
    _gateway: ProxyProcess,
    rig: BenchRig,
    nodes: Vec<Memcached>,
    /// What is sent each second.
    traffic: Vec<Exchange>,
}

/// Percent of a core, for the control server and for its Postgres.
type CpuShares = [f64; 2];

impl WatchedFleet {
    async fn start(binary: &Path, size: usize) -> Result<Self> {
        let rig = BenchRig::start(binary).await?;
        let nodes: Vec<Memcached> = small_nodes(size - NODES)?;
        rig.add_nodes_to("default", &nodes).await?;
        let gateway = rig.gateway(&rig.bucket("fleet").await?, 1).await?;
        let client = load::connect(gateway.address).await?;

        let keys: Vec<String> = (0..size * KEYS_FOR_EACH_NODE).map(|n| format!("k{n}")).collect();
        let exchange = |keys: &[String]| {
            let request = format!("set {} 0 0 1\r\nv\r\nget {}\r\n", keys[0], keys.join(" "));
            Exchange::new(&request, &format!("STORED\r\nVALUE {} 0 1\r\nv\r\nEND\r\n", keys[0]))
        };
        let traffic = keys.chunks(KEYS_IN_A_GET).map(exchange).collect();
        Ok(Self { client, _gateway: gateway, rig, nodes, traffic })
    }

    fn size(&self) -> usize {
        NODES + self.nodes.len()
    }

    /// Gives every node traffic each second. If the data `grows`, the sweeper has work too.
    async fn watch(&mut self, seconds: u64, grows: bool) -> Result<CpuShares> {
        let Self { client, rig, traffic, .. } = self;
        let work = async {
            let start: Instant = Instant::now();
            for second in 1..=seconds {
                let new = Exchange::new(&format!("set new{second} 0 0 1\r\nv\r\n"), "STORED\r\n");
                for exchange in traffic.iter().chain(grows.then_some(&new)) {
                    exchange.perform_in_time(client).await?;
                }
                time::sleep_until((start + Duration::from_secs(second)).into()).await;
            }
            anyhow::Ok(())
        };
        usage::cpu_shares(|| rig.cpu_times(), work).await
    }

    /// The percentage of the nodes' seconds in the last minute that have a sample.
    fn sampled(&self) -> Result<f64> {
        let seconds = self.rig.sql(
            "select sum(seconds) from samples_by_second, date_trunc('second', now() - interval '3 s') as ending
             where kind = 1 and at >= ending - interval '60 s' and at < ending",
        )?;
        Ok(seconds.trim().parse::<f64>()? / (60 * self.size()) as f64 * 100.0)
    }

    /// Bytes of `table` and its indexes for each step of each node.
    fn bytes_for_each_step(&self, table: &str) -> Result<f64> {
        let bytes = self.rig.sql(&format!(
            "select (select sum(pg_total_relation_size(relid)) from pg_partition_tree('{table}'))
                    / count(distinct (subject, at)) from {table} where kind = 1"
        ))?;
        Ok(bytes.trim().parse()?)
    }

    /// The p50 and p95 of each page in milliseconds, over 30 days of history.
    async fn page_times(&self) -> Result<Vec<[f64; 2]>> {
        self.rig.sql(BACKFILL)?;
        let month: Series = self.rig.get("/nodes/1/stats?range=30d").await?;
        ensure!(month.points.len() >= 120, "30 days have {} points", month.points.len());
        let (browser, mut pages) = (ConsoleBrowser::log_in(&self.rig).await?, Vec::new());
        for (_, path) in PAGES {
            let (times, _) = browser.time(path, PAGE_LOADS).await?;
            pages.push([median(times.clone()), percentile(times, 0.95)]);
        }
        Ok(pages)
    }
}

/// Both at once, so that the machine's drift touches them alike.
async fn watch_both(
    fleets: &mut [WatchedFleet; 2],
    seconds: u64,
    grows: bool,
) -> Result<[CpuShares; 2]> {
    let [small, large] = fleets;
    Ok(tokio::try_join!(small.watch(seconds, grows), large.watch(seconds, grows))?.into())
}

/// A figure of each fleet, which it also prints.
fn row(what: &str, figure: impl Fn(usize) -> Result<f64>) -> Result<[f64; 2]> {
    let figures = [figure(0)?, figure(1)?];
    println!("{what:<52}{:>10}{:>10}", three_digits(figures[0]), three_digits(figures[1]));
    Ok(figures)
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let sizes = [options.nodes as usize / 10, options.nodes as usize];
    let mut fleets = [
        WatchedFleet::start(binary, sizes[0]).await?,
        WatchedFleet::start(binary, sizes[1]).await?,
    ];
    println!("\n{:<52}{:>10}{:>10}", "A fleet, by its nodes", sizes[0], sizes[1]);
    watch_both(&mut fleets, SETTLING_SECONDS, false).await?;

    let shares = watch_both(&mut fleets, WATCHED_SECONDS, false).await?;
    row("the control server, % of a core", |n| Ok(shares[n][0]))?;
    row("its Postgres, % of a core", |n| Ok(shares[n][1]))?;
    let cpu = shares.map(|shares| shares.iter().sum::<f64>());
    let sampled = row("seconds sampled, %", |n| fleets[n].sampled())?;
    let swept = watch_both(&mut fleets, SWEPT_SECONDS, true).await?;
    row("both, while the sweeper runs too, % of a core", |n| Ok(swept[n].iter().sum()))?;
    let postgres =
        row("Postgres, MB resident", |n| usage::family_mb(fleets[n].rig.postgres_pid()?))?;

    let pages = [fleets[0].page_times().await?, fleets[1].page_times().await?];
    let console = row("the control server at its peak, MB resident", |n| {
        usage::peak_resident_mb(fleets[n].rig.serve.id())
    })?;
    let memory = [0, 1].map(|n| console[n] + postgres[n]);
    let mut judge = |what: &str, figure: f64, target: BenchTarget, unit: &str| {
        report.judge(&format!("{} nodes: {what}", sizes[1]), figure, target, unit);
    };
    judge("seconds sampled", sampled[1], AtLeast(99.0), "%");
    judge("CPU of the control server and Postgres, of one core", cpu[1], AtMost(15.0), "%");
    judge("memory of the control server and Postgres", memory[1], AtMost(250.0), "MB");
    for (what, cost) in [("CPU", cpu), ("memory", memory)] {
        let (what, most) =
            (format!("{what} over that of {}", sizes[0]), sizes[1] as f64 / sizes[0] as f64);
        judge(&what, cost[1] / cost[0], AtMost(most), "x");
    }
    for (index, (name, _)) in PAGES.into_iter().enumerate() {
        row(&format!("{name}, p50 ms"), |n| Ok(pages[n][index][0]))?;
        let [_, p95] = row(&format!("{name}, p95 ms"), |n| Ok(pages[n][index][1]))?;
        if index < JUDGED_PAGES {
            judge(&format!("{name}, at p95"), p95, AtMost(100.0), "ms");
        }
    }
    for (step, in_a_day) in [("second", 86_400.0), ("minute", 1440.0), ("hour", 24.0)] {
        row(&format!("disk for a node and a day by the {step}, KB"), |n| {
            Ok(fleets[n].bytes_for_each_step(&format!("samples_by_{step}"))? * in_a_day / 1024.0)
        })?;
    }
    Ok(())
}
