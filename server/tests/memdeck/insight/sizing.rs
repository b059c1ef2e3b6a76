//! Predicted hit ratios, against what buckets of those quotas give on real nodes.

use std::time::Duration;

use memdeck_local::ZipfWorkload;
use memdeck_model::insight::Sizing;
use tokio::time::{MissedTickBehavior, interval};

use crate::prelude::*;

const QUOTA_MB: u64 = 12;
/// About 2,000 items fit the quota.
const ZIPF: ZipfWorkload =
    ZipfWorkload { keys: 30_000, skew: 0.9, scanned_keys: 0, value_bytes: Some(2000..=10_000) };
const ROUNDS: usize = 900;
const GETS_IN_A_ROUND: usize = 50;
/// Nodes and traces tell time in whole seconds, so the load must span many on a fast machine too.
const ROUND: Duration = Duration::from_millis(20);

impl Memdeck {
    async fn sizing(&self, bucket: &str) -> Sizing {
        let answer = self.api.read(&format!("/buckets/{bucket}/sizing")).await;
        serde_json::from_value(answer).unwrap()
    }
}

/// Plays the same requests to three buckets, and compares the middle one's curve with the others.
async fn predicts_within_three_points(workload: &ZipfWorkload) {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let mut buckets = Vec::new();
    for (name, quota_mb) in [("half", QUOTA_MB / 2), ("shop", QUOTA_MB), ("double", QUOTA_MB * 2)] {
        let bucket = memdeck.create_sized(name, quota_mb).await;
        buckets.push((quota_mb, bucket.zipf_client(workload), Vec::new()));
    }
    let idle = memdeck.sizing("shop").await;
    assert!(idle.items.is_empty() && idle.summary.contains("too little traffic"), "{idle:?}");

    // No quota holds before a cluster's first sweep.
    memdeck.split_where(|usage| usage["split"].is_object()).await;
    let mut pace = interval(ROUND);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for _ in 0..ROUNDS {
        pace.tick().await;
        for (_, zipf_client, hits) in &mut buckets {
            hits.push(zipf_client.visit(GETS_IN_A_ROUND).unwrap());
        }
    }
    memdeck.await_samples("/buckets/shop").await;
    let (sizing, pairs) = eventually("today's point is that of the last gets", async || {
        let sizing = memdeck.sizing("shop").await;
        // Scans come in bursts, so the hit ratio depends on just which requests are counted.
        let rounds = (sizing.gets as usize).div_ceil(GETS_IN_A_ROUND);
        let pairs = buckets.iter().map(|(quota_mb, _, hits)| {
            let real = hits[ROUNDS - rounds..].iter().sum::<usize>() as f64
                / (rounds * GETS_IN_A_ROUND) as f64;
            Some((sizing.at(*quota_mb)?.hit_ratio, real))
        });
        let pairs: Vec<(f64, f64)> = pairs.collect::<Option<_>>()?;
        ((pairs[1].0 - pairs[1].1).abs() < 0.003).then_some((sizing, pairs))
    })
    .await;
    let quotas: Vec<u64> = sizing.items.iter().map(|point| point.quota_mb).collect();
    assert_eq!(quotas, [3, 5, 6, 9, 12, 17, 24, 34, 48]);
    assert!(sizing.summary.starts_with("Doubling the quota to 24 MB would raise"), "{sizing:?}");
    println!("predicted and real: {pairs:.3?}, from {} gets", sizing.gets);
    assert!(pairs.iter().all(|(predicted, real)| (predicted - real).abs() <= 0.03));
    assert!(pairs[2].1 - pairs[0].1 > 0.06, "a flat curve must not pass");
}

#[tokio::test]
async fn on_a_zipf_load_half_and_double_are_predicted_within_three_points() {
    predicts_within_three_points(&ZIPF).await;
}

#[tokio::test]
async fn on_a_load_with_scans_half_and_double_are_predicted_within_three_points() {
    // A scan that only just fits a quota is a cliff, where the sweeper's timing decides.
    predicts_within_three_points(&ZipfWorkload { scanned_keys: 10_000, ..ZIPF }).await;
}
