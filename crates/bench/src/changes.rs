//! How fast changes of the configuration reach the gateways of a large installation.

use std::{
    net::Ipv4Addr,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tokio::time;

use crate::{
    large::{GATEWAYS, two_clusters},
    options::BenchOptions,
    report::{
        BenchTarget::{AtLeast, AtMost},
        MedianEstimate, Targets, median, milliseconds, percentile, three_digits,
    },
    rig::{BenchRig, ProxyProcess},
    tenancy::{BUCKETS, add_idle_buckets},
};

const SETTLING: Duration = Duration::from_secs(5);
/// Of each kind, one at a time.
const TIMED_CHANGES: usize = 200;
/// Between those, so that they meet all that the processes do in the course of a second.
const PAUSE: Duration = Duration::from_millis(20);
const CALLERS: usize = 8;
const CHANGES_A_ROUND: usize = 100;

/// It has returned once every gateway has acknowledged.
async fn flush(rig: &BenchRig, number: usize) -> Result<()> {
    let name: String = format!("bucket-{}", 10 + number % (BUCKETS - 10));
    let answer: Value = rig.post(&format!("/buckets/{name}/flush"), json!({})).await?;
    ensure!(answer["gateways_out_of_contact"] == json!([]), "a flush missed a gateway: {answer}");
    Ok(())
}

async fn create(rig: &BenchRig, number: usize) -> Result<()> {
    let bucket: Value = json!({ "name": format!("new-{number}"), "quota_mb": 1 });
    rig.post("/buckets", bucket).await.map(drop)
}

async fn time_each(change: impl AsyncFn(usize) -> Result<()>) -> Result<Vec<f64>> {
    let mut times: Vec<f64> = Vec::new();
    for number in 0..TIMED_CHANGES {
        times.push(milliseconds(change(number)).await?);
        time::sleep(PAUSE).await;
    }
    Ok(times)
}

/// The changes a second of each round, half of them flushes and half new buckets.
async fn rates(rig: &BenchRig, rounds: usize) -> Result<Vec<f64>> {
    let change = async |number: usize| match number % 2 {
        0 => flush(rig, number).await,
        _ => create(rig, number).await,
    };
    let mut rates: Vec<f64> = Vec::new();
    for round in 0..rounds {
        let (first, start): (usize, Instant) =
            (TIMED_CHANGES + round * CHANGES_A_ROUND, Instant::now());
        let changes = stream::iter(first..first + CHANGES_A_ROUND).map(&change);
        changes.buffer_unordered(CALLERS).try_collect::<()>().await?;
        rates.push(CHANGES_A_ROUND as f64 / start.elapsed().as_secs_f64());
    }
    Ok(rates)
}

pub async fn measure(binary: &Path, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    let (_nodes, rig, _) = two_clusters(binary, options.nodes as usize).await?;
    add_idle_buckets(&rig).await?;
    flush(&rig, 0).await?;
    let mut gateways: Vec<ProxyProcess> = Vec::new();
    for number in 1..=GATEWAYS {
        gateways.push(rig.gateway_on(Ipv4Addr::new(127, 0, 1, number), 1).await?);
    }
    time::sleep(SETTLING).await;

    let size: String =
        format!("{} nodes, {BUCKETS} buckets, {GATEWAYS} gateways", 2 * options.nodes);
    println!("\n{size}\n{:<16}{:>8}{:>8}{:>8}", "", "p50 ms", "p95 ms", "most");
    for (what, times) in [
        ("a flush", time_each(async |number| flush(&rig, number).await).await?),
        ("a new bucket", time_each(async |number| create(&rig, number).await).await?),
    ] {
        let [p95, most]: [f64; 2] = [0.95, 1.0].map(|share| percentile(times.clone(), share));
        let [p50, p95_text, most] = [median(times), p95, most].map(three_digits);
        println!("{what:<16}{p50:>8}{p95_text:>8}{most:>8}");
        report.judge(&format!("{size}: {what}, at p95"), p95, AtMost(50.0), "ms");
    }

    let times = || rig.cpu_times_with(&gateways[0]);
    let (before, rounds): ([Duration; 3], usize) = (times()?, options.rounds as usize);
    let rate = MedianEstimate::of(rates(&rig, rounds).await?);
    let after: [Duration; 3] = times()?;
    let [console, postgres, gateway] = [0, 1, 2].map(|it: usize| {
        let spent: Duration = after[it].saturating_sub(before[it]);
        three_digits(spent.as_secs_f64() * 1000.0 / (rounds * CHANGES_A_ROUND) as f64)
    });
    println!(
        "{CALLERS} callers make {rate} changes a second. Each takes {console} ms of the control \
         server's CPU, {postgres} of Postgres' and {gateway} of a gateway's."
    );
    report.judge_median(&format!("{size}: changes a second"), rate, AtLeast(100.0), "");

    let listed: Vec<Value> = rig.items("/gateways").await?;
    let follows = |it: &&Value| it["in_contact"] == true && it["follows_by_deltas"] == true;
    let following: usize = listed.iter().filter(follows).count();
    ensure!(following > usize::from(GATEWAYS), "only {following} gateways follow by deltas");
    Ok(())
}
