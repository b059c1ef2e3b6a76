//! Adopts the keys of a twemproxy pool under load: shares them, takes them over, and finishes.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use memdeck_local::Memcached;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    dataset::{self, LoadTotals, under_load},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        Targets,
    },
    rig::{self, BenchRig, NODES},
};

const BUCKET: &str = "adopting";
/// The load runs for this long in each state.
const STAY: Duration = Duration::from_secs(2);
const MARGINS: [Duration; 2] = [STAY, Duration::ZERO];

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let keys: u64 = options.keys;
    let rig = BenchRig::start(binary).await?;
    let old: Vec<Memcached> = (0..NODES).map(|_| rig::node()).collect::<Result<_>>()?;
    let twemproxy = rig::twemproxy(&old, None).await?;
    dataset::fill(twemproxy.address, keys).await?;
    let (.., before) = under_load(twemproxy.address, keys, MARGINS, async { Ok(()) }).await?;

    let (servers, start) = (old.iter().map(Memcached::address).collect::<Vec<_>>(), Instant::now());
    let fields: Value = json!({ "quota_mb": 512, "adopt": { "servers": servers } });
    let (bucket, look) = (rig.bucket_with(BUCKET, fields).await?, start.elapsed());
    let created: Value = rig.get(&format!("/buckets/{BUCKET}")).await?;
    let gateway = rig.gateway(&bucket, 1).await?;
    drop(twemproxy);

    let steps = async {
        let take_over: Duration = step(&rig, "take-over", json!({})).await?;
        Ok((take_over, step(&rig, "finish", json!({ "delete_old_keys": true })).await?))
    };
    let ((take_over, finish), _, during) =
        under_load(gateway.address, keys, MARGINS, steps).await?;
    // So that no hit can come from them.
    drop(old);
    let hit_percent: f64 = dataset::hit_percent(gateway.address, keys).await?;

    println!(
        "\nAdopting {keys} keys from twemproxy, under a steady load\n\
         Detecting {} took {look:.2?}, taking over {take_over:.2?}, and finishing and deleting \
         the old keys {finish:.2?}. Then {hit_percent:.4}% of the keys hit.\n\
         through    requests/s  failed  missed  worst second's hits %  slowest ms",
        created["adoption"]["hashing"]
    );
    for (through, totals) in [("twemproxy", before), ("gateway", during)] {
        let LoadTotals { per_second, failures, misses, slowest_ms, lowest_hit_percent } = totals;
        println!(
            "{through:<11}{per_second:>10.0}{failures:>8}{misses:>8}{lowest_hit_percent:>23.2}\
             {slowest_ms:>12.1}"
        );
    }
    let mut judge = |what: &str, figure, target, unit| {
        report.judge(&format!("adoption: {what}"), figure, target, unit);
    };
    judge("keys that still hit", hit_percent, AtLeast(100.0), "%");
    // Every key was stored, so the ratio falls from 100.
    let fall: f64 = 100.0 - during.lowest_hit_percent;
    judge("the hit ratio's fall in the worst second", fall, AtMost(1.0), "pt");
    judge("failed requests", during.failures as f64, AtMost(0.0), "");
    judge("keys taken over", keys as f64 / take_over.as_secs_f64(), AtLeast(100_000.0), "/s");
    judge("the slowest request", during.slowest_ms, AtMost(100.0), "ms");
    Ok(())
}

/// Gives the time from the call until its operation was done, and then lets the load run on.
async fn step(rig: &BenchRig, step: &str, body: Value) -> Result<Duration> {
    let (path, start) = (format!("/buckets/{BUCKET}/adoption/{step}"), Instant::now());
    rig.operate(&path, body).await?;
    let time: Duration = start.elapsed();
    sleep(STAY).await;
    Ok(time)
}
