//! Sets a bucket's predicted hit ratios beside those that buckets of the other quotas really give.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use memdeck_local::{ZipfClient, ZipfWorkload};
use memdeck_model::insight::Sizing;
use serde_json::json;

use crate::{
    report::{BenchTarget::AtMost, Targets},
    rig::BenchRig,
};

const QUOTA_MB: u64 = 16;
/// About 19,000 items fit the quota, so that only a part of the keys is sampled.
const ZIPF: ZipfWorkload =
    ZipfWorkload { keys: 1_000_000, skew: 0.95, scanned_keys: 0, value_bytes: Some(100..=1500) };
const ROUNDS: usize = 150;
const MEASURED_ROUNDS: usize = 50;
const GETS_IN_A_ROUND: usize = 3000;

pub async fn measure(binary: &Path, report: &mut Targets) -> Result<()> {
    println!("\nSizing from {QUOTA_MB} MB: predicted and real hit ratios");
    let rig = BenchRig::start(binary).await?;
    let scans = ZipfWorkload { scanned_keys: 25_000, ..ZIPF };
    for (load, workload, copies, names) in [
        ("Zipf", &ZIPF, 1, ["zipf-half", "zipf", "zipf-double"]),
        ("scans", &scans, 1, ["scans-half", "scans", "scans-double"]),
        ("Zipf, two copies", &ZIPF, 2, ["copies-half", "copies", "copies-double"]),
    ] {
        let mut buckets: Vec<(u64, ZipfClient, usize)> = Vec::new();
        for (name, quota_mb) in names.into_iter().zip([QUOTA_MB / 2, QUOTA_MB, QUOTA_MB * 2]) {
            let fields = json!({ "quota_mb": quota_mb, "copies": copies });
            let address = rig.bucket_with(name, fields).await?.address();
            buckets.push((quota_mb, ZipfClient::connect(address, workload, 1)?, 0));
        }
        for rounds_left in (0..ROUNDS).rev() {
            for (_, client, hits) in &mut buckets {
                let found = client.visit(GETS_IN_A_ROUND)?;
                *hits += if rounds_left < MEASURED_ROUNDS { found } else { 0 };
            }
        }
        // For the last second's report.
        tokio::time::sleep(Duration::from_secs(2)).await;
        let sizing: Sizing = rig.get(&format!("/buckets/{}/sizing", names[1])).await?;
        let mut worst: f64 = 0.0;
        for (quota_mb, _, hits) in buckets {
            let predicted = 100.0 * sizing.at(quota_mb).context(sizing.summary.clone())?.hit_ratio;
            let real = 100.0 * hits as f64 / (MEASURED_ROUNDS * GETS_IN_A_ROUND) as f64;
            let sampled = 100.0 * sizing.sampled_share.unwrap_or(0.0);
            println!(
                "{load:<17} {quota_mb:>3} MB {predicted:>5.1}% {real:>5.1}%  from {sampled}% of the keys"
            );
            worst = worst.max((predicted - real).abs());
        }
        let what = format!("Sizing, {load}: the largest error at half and double");
        report.judge(&what, worst, AtMost(3.0), "pt");
    }
    Ok(())
}
