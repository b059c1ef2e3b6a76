//! Grows a full cluster by one node and shrinks it again, under load, beside twemproxy.

use std::{path::Path, time::Duration};

use anyhow::Result;
use serde_json::json;

use crate::{
    dataset::{self, LoadTotals, under_load},
    memcached_stats::MemcachedStats,
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        Targets, three_digits,
    },
    rig::{self, BenchRig, NODES},
    usage,
};

/// The load runs for this long before and after each change.
const MARGINS: [Duration; 2] = [Duration::from_millis(500); 2];
/// Two runs of one size differ by a few percent in what the allocator keeps.
const MEMORY_NOISE: f64 = 1.05;

/// What one change of nodes did.
struct ResizeResult {
    name: String,
    hit_percent: f64,
    totals: LoadTotals,
    /// The keys that changed their node, and the time from the call until the operation was done.
    moved: Option<(u64, Duration)>,
}

impl ResizeResult {
    fn keys_per_second(&self) -> Option<f64> {
        self.moved.map(|(keys, time)| keys as f64 / time.as_secs_f64())
    }

    fn print(&self, through: &str) {
        let LoadTotals { per_second, failures, misses, slowest_ms, .. } = self.totals;
        let moved = self.moved.map_or("-".to_owned(), |(keys, _)| keys.to_string());
        let rate = self.keys_per_second().map_or("-".to_owned(), |rate| format!("{rate:.0}"));
        println!(
            "{through:<11}{:<8}{:>11.3}{moved:>9}{rate:>9}{per_second:>12.0}{failures:>8}\
             {misses:>8}{slowest_ms:>12.1}",
            self.name, self.hit_percent,
        );
    }
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let keys = options.keys;
    println!(
        "\nA change of nodes, with {keys} keys and a steady load\n\
         through    nodes   still hit %    moved  moved/s  requests/s  failed  missed  slowest ms"
    );
    let (changes, peak_mb) = with_memdeck(binary, keys).await?;
    for change in &changes {
        change.print("gateway");
        let mut judge = |what: &str, figure, target, unit| {
            report.judge(&format!("{} nodes: {what}", change.name), figure, target, unit);
        };
        judge("keys that still hit", change.hit_percent, AtLeast(99.9), "%");
        let rate = change.keys_per_second().unwrap_or(f64::NAN);
        judge("keys moved", rate, AtLeast(50_000.0), "/s");
        judge("the slowest request", change.totals.slowest_ms, AtMost(100.0), "ms");
        judge("failed requests", change.totals.failures as f64, AtMost(0.0), "");
    }
    for (from, to) in [(NODES, NODES + 1), (NODES + 1, NODES)] {
        with_twemproxy(keys, from, to).await?.print("twemproxy");
    }

    let (_, small_peak_mb) = with_memdeck(binary, keys / 10).await?;
    println!(
        "The control server's peak memory while it moves: {} MB with {} keys, {} MB with {keys}.",
        three_digits(small_peak_mb),
        keys / 10,
        three_digits(peak_mb),
    );
    let what = "the control server's memory at ten times the keys";
    report.judge(what, peak_mb / small_peak_mb, AtMost(MEMORY_NOISE), "x");
    Ok(())
}

/// Both changes, and the control server's peak memory during them. The control server is new, so
/// that its memory owes nothing to other benchmarks.
async fn with_memdeck(binary: &Path, keys: u64) -> Result<([ResizeResult; 2], f64)> {
    let (rig, spare) = (BenchRig::start(binary).await?, rig::node()?);
    let gateway = rig.filled_bucket("moving", json!({ "quota_mb": 512 }), keys).await?;
    usage::forget_peak(rig.serve.id())?;

    let resized = async |from: usize, to: usize, totals: LoadTotals, moved: (u64, Duration)| {
        let hit_percent = dataset::hit_percent(gateway.address, keys).await?;
        anyhow::Ok(ResizeResult { name: name(from, to), hit_percent, totals, moved: Some(moved) })
    };
    let (id, time, totals) =
        under_load(gateway.address, keys, MARGINS, rig.add_node("default", &spare)).await?;
    // Counted by the node itself. The same keys go back when it leaves.
    let moved = MemcachedStats::read(&spare).await?.get("curr_items")? as u64;
    let grown = resized(NODES, NODES + 1, totals, (moved, time)).await?;

    let ((), time, totals) =
        under_load(gateway.address, keys, MARGINS, rig.remove_node(id)).await?;
    drop(spare);
    let shrunk = resized(NODES + 1, NODES, totals, (moved, time)).await?;
    Ok(([grown, shrunk], usage::peak_resident_mb(rig.serve.id())?))
}

/// Each change starts from newly filled nodes, or old values left behind would pass for hits.
async fn with_twemproxy(keys: u64, from: usize, to: usize) -> Result<ResizeResult> {
    let nodes = (0..from.max(to)).map(|_| rig::node()).collect::<Result<Vec<_>>>()?;
    let before = rig::twemproxy(&nodes[..from], None).await?;
    let address = before.address;
    dataset::fill(address, keys).await?;
    let restarting = async {
        drop(before);
        rig::twemproxy(&nodes[..to], Some(address)).await
    };
    let (_after, _, totals) = under_load(address, keys, MARGINS, restarting).await?;
    let hit_percent = dataset::hit_percent(address, keys).await?;
    Ok(ResizeResult { name: name(from, to), hit_percent, totals, moved: None })
}

fn name(from: usize, to: usize) -> String {
    format!("{from} to {to}")
}
