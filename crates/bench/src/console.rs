//! `memdeck serve` as an operator meets it: the charts' delay, the pages, the bundle and memory.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memdeck_model::{nodes::Node, page::Page};
use reqwest::{Response, StatusCode, header};
use serde::Deserialize;
use serde_json::Value;
use tokio::time;

use crate::{
    load::{self, Exchange, ONE_KEY},
    options::BenchOptions,
    report::{BenchTarget::AtMost, Targets, median, percentile, three_digits},
    rig::{BenchRig, NODES},
    usage,
};

const LOADS_OF_EACH_PAGE: usize = 100;
/// Requests whose way to the chart is timed. Their spacing puts one in each tenth of a second.
const PROBES: u32 = 10;
const PROBE_SPACING: Duration = Duration::from_millis(1100);

pub async fn measure(rig: &BenchRig, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let browser = ConsoleBrowser::log_in(rig).await?;
    let bucket = rig.bucket("pages").await?;
    let (gateway, script) = (bucket.address(), ONE_KEY.script());
    script.fill(gateway).await?;
    loop {
        script.play(gateway, rig.serve.id(), options.turn()).await?;
        if rig.started.elapsed().as_secs() >= options.history_seconds {
            break;
        }
    }
    let seconds = rig.started.elapsed().as_secs();
    println!("\nThe console, with {NODES} nodes and {seconds} s of history");

    let delays = chart_delays(&browser).await?;
    let middle = median(delays.clone());
    println!("From a request to its frame on the live feed: median {middle:.2} s");
    let what = format!("traffic on the chart, the slowest of {PROBES}");
    report.judge(&what, percentile(delays, 1.0), AtMost(2.0), "s");

    let slowest = page_times(&browser, bucket.name).await?;
    report.judge("pages at p95, the slowest page", slowest, AtMost(50.0), "ms");
    let bundle = bundle_kb(&browser).await?;
    report.judge("browser bundle, as sent", bundle, AtMost(800.0), "KB");

    let pid = rig.serve.id();
    println!(
        "Resident now: {} MB. Beside it, the private Postgres: {} MB.",
        three_digits(usage::resident_mb(pid)?),
        three_digits(usage::family_mb(rig.postgres_pid()?)?),
    );
    let what = format!("resident memory with {NODES} nodes, at its peak");
    report.judge(&what, usage::peak_resident_mb(pid)?, AtMost(80.0), "MB");
    Ok(())
}

/// Fetches what a logged-in browser would.
pub struct ConsoleBrowser<'a> {
    rig: &'a BenchRig,
    cookie: String,
}

impl<'a> ConsoleBrowser<'a> {
    pub async fn log_in(rig: &'a BenchRig) -> Result<Self> {
        let response = (rig.http.post(format!("{}/login", rig.url)))
            .header(header::ORIGIN, &rig.url)
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(format!("username=admin&password={}", rig.secret))
            .send()
            .await?;
        let cookie = (response.headers().get(header::SET_COOKIE))
            .and_then(|cookie| cookie.to_str().ok()?.split(';').next())
            .with_context(|| format!("the login answered {}", response.status()))?;
        Ok(Self { rig, cookie: cookie.to_owned() })
    }

    /// The milliseconds to the last byte of each of `loads` of a page, and its size as sent.
    pub async fn time(&self, path: &str, loads: usize) -> Result<(Vec<f64>, usize)> {
        let (mut times, mut bytes): (Vec<f64>, usize) = (Vec::new(), 0);
        for _ in 0..loads {
            let start = Instant::now();
            bytes = self.get(path, "gzip, br").await?.bytes().await?.len();
            times.push(start.elapsed().as_secs_f64() * 1000.0);
        }
        Ok((times, bytes))
    }

    async fn get(&self, path: &str, encoding: &str) -> Result<Response> {
        let response = (self.rig.http.get(format!("{}{path}", self.rig.url)))
            .header(header::COOKIE, &self.cookie)
            .header(header::ACCEPT_ENCODING, encoding)
            .send()
            .await?;
        ensure!(response.status() == StatusCode::OK, "{path} answered {}", response.status());
        Ok(response)
    }
}

/// Prints each page's times, to its last byte, and returns the worst p95 in milliseconds.
async fn page_times(browser: &ConsoleBrowser<'_>, bucket: &str) -> Result<f64> {
    let nodes: Page<Node> = browser.rig.get("/clusters/default/nodes").await?;
    let node = format!("/nodes/{}", nodes.items.first().context("the cluster is empty")?.id);
    let bucket = format!("/buckets/{bucket}");
    let pages = [
        "/",
        "/analytics",
        "/nodes",
        &node,
        "/buckets",
        &bucket,
        "/tenants",
        "/events",
        "/gateways",
        "/clusters/default",
    ];
    println!("{:<20}{:>8}{:>8}{:>9}", "page", "p50 ms", "p95 ms", "KB sent");
    let mut slowest = 0.0;
    for page in pages {
        let (times, bytes) = browser.time(page, LOADS_OF_EACH_PAGE).await?;
        let (p50, p95) = (median(times.clone()), percentile(times, 0.95));
        println!("{page:<20}{p50:>8.1}{p95:>8.1}{:>9.1}", bytes as f64 / 1024.0);
        slowest = p95.max(slowest);
    }
    Ok(slowest)
}

/// All that the overview links to under `/assets/`: the module, its script and the stylesheet.
async fn bundle_kb(browser: &ConsoleBrowser<'_>) -> Result<f64> {
    let page = browser.get("/", "identity").await?.text().await?;
    let mut assets: Vec<&str> =
        page.split(['"', '\'']).filter(|word| word.starts_with("/assets/")).collect();
    assets.sort_unstable();
    assets.dedup();
    ensure!(assets.iter().any(|url| url.ends_with(".wasm")), "the overview links to no bundle");
    let mut total = 0.0;
    for url in assets {
        let kb = browser.get(url, "gzip").await?.bytes().await?.len() as f64 / 1024.0;
        println!("{url}: {} KB with gzip", three_digits(kb));
        total += kb;
    }
    Ok(total)
}

/// The part of a live frame that a bucket's charts are drawn from.
#[derive(Deserialize)]
struct FrameHistory {
    from: u64,
    step_seconds: u64,
    skipped: u64,
    traces: Vec<FrameTrace>,
}

#[derive(Deserialize)]
struct FrameTrace {
    metric: String,
    /// A count and its seconds, for each step.
    samples: Vec<Option<(u64, u64)>>,
}

/// Seconds from sending a request until the bucket's page is sent a frame that counts it.
async fn chart_delays(browser: &ConsoleBrowser<'_>) -> Result<Vec<f64>> {
    let bucket = browser.rig.bucket("chart").await?;
    let mut client = load::connect(bucket.address()).await?;
    let mut feed = browser.get("/live?place=%2Fbuckets%2Fchart", "identity").await?;

    let sending = async {
        let (mut sent, mut ticks) = (Vec::new(), time::interval(PROBE_SPACING));
        for _ in 0..PROBES {
            ticks.tick().await;
            sent.push(Instant::now());
            Exchange::new("get probe\r\n", "END\r\n").perform(&mut client, &mut [0; 64]).await?;
        }
        anyhow::Ok(sent)
    };
    let watching = async {
        let (mut seen, mut ops, mut unread) = (Vec::new(), BTreeMap::new(), Vec::new());
        while seen.len() < PROBES as usize {
            unread.extend(feed.chunk().await?.context("the live feed ended")?);
            let arrived = Instant::now();
            while let Some(end) = unread.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = unread.drain(..=end).collect();
                if let Some(frame) = line.strip_prefix(b"data:") {
                    note_ops(frame, &mut ops)?;
                    seen.resize(seen.len().max(ops.values().sum::<u64>() as usize), arrived);
                }
            }
        }
        anyhow::Ok(seen)
    };
    let both = async { tokio::try_join!(sending, watching) };
    let (sent, seen) = (time::timeout(PROBE_SPACING * PROBES * 3, both).await)
        .context("the traffic never reached the live feed")??;
    Ok(sent.into_iter().zip(seen).map(|(sent, seen)| (seen - sent).as_secs_f64()).collect())
}

/// Adds a frame's ops to `ops`, by Unix time.
fn note_ops(frame: &[u8], ops: &mut BTreeMap<u64, u64>) -> Result<()> {
    let frame: Value = serde_json::from_slice(frame)?;
    let FrameHistory { from, step_seconds, skipped, traces } =
        FrameHistory::deserialize(&frame["data"]["Ok"]["page"]["tab"]["charts"]["history"])
            .context("a frame has no history")?;
    let trace =
        traces.into_iter().find(|trace| trace.metric == "Ops").context("no ops in a frame")?;
    for (step, sample) in (skipped..).zip(trace.samples) {
        ops.extend(sample.map(|(count, _)| (from + step * step_seconds, count)));
    }
    Ok(())
}
