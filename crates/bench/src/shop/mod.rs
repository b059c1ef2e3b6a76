//! The example shop under 80 users, with each way to cache.

mod browser;
mod deployment;
mod users;

use std::{path::Path, time::Duration};

use anyhow::Result;
use serde::Serialize;

use self::{
    deployment::{CacheMode, CacheMode::Distributed, ShopDeployment},
    users::{BrowseTotals, USERS},
};
use crate::{
    options::BenchOptions,
    report::{
        BenchTarget::{self, AtLeast, AtMost},
        Targets, percentile,
    },
    rig::BenchRig,
};

/// The modes of a group take turns, so that a change in the machine's speed hits them alike.
const GROUPS: [&[CacheMode]; 2] = [
    &[CacheMode::None, Distributed(1), Distributed(2), Distributed(4)],
    &[CacheMode::InProcess, CacheMode::Hybrid],
];
const TURN: Duration = Duration::from_millis(500);

#[derive(Serialize)]
pub struct ShopFigures {
    mode: CacheMode,
    pages_per_second: f64,
    stale_pages: u64,
    /// Misses and invalidations included.
    round_trips_per_read: f64,
    mean_ms: f64,
    p99_ms: f64,
    reviews: u64,
    /// In a turn without writes.
    round_trips_per_hit: f64,
    /// From a write's acknowledgement by one front end until the other shows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    other_server_p99_ms: Option<f64>,
}

pub async fn measure(binary: &Path, options: &BenchOptions) -> Result<Vec<ShopFigures>> {
    let rig: BenchRig = BenchRig::start(binary).await?;
    let program = std::env::current_exe()?.with_file_name("examples").join("shop");
    let mut figures: Vec<ShopFigures> = Vec::new();
    for group in GROUPS {
        let mut shops: Vec<ShopDeployment> = Vec::new();
        for mode in group {
            shops.push(ShopDeployment::start(&rig, &program, *mode).await?);
        }
        figures.extend(compare(&shops, Duration::from_secs(options.seconds)).await?);
    }
    figures.sort_by_key(|figures| figures.mode);
    Ok(figures)
}

async fn compare(shops: &[ShopDeployment], length: Duration) -> Result<Vec<ShopFigures>> {
    let mut runs: Vec<(f64, [u64; 2], BrowseTotals)> = Vec::new();
    for shop in shops {
        users::visit_every_page(&shop.shelf).await?;
        let before: [u64; 2] = shop.round_trips_and_reads().await?;
        users::browse(&shop.shelf, TURN, false).await?;
        let after: [u64; 2] = shop.round_trips_and_reads().await?;
        runs.push((trips_per_read(before, after), after, BrowseTotals::default()));
    }
    let mut order: Vec<usize> = (0..shops.len()).collect();
    for _ in 0..length.div_duration_f64(TURN) as u64 {
        for index in &order {
            runs[*index].2.add(users::browse(&shops[*index].shelf, TURN, true).await?);
        }
        // Or what the control server does once a second would keep falling on one mode.
        order.rotate_left(1);
    }

    let mut figures: Vec<ShopFigures> = Vec::new();
    for (shop, (round_trips_per_hit, before, totals)) in shops.iter().zip(runs) {
        let pages: f64 = totals.response_ms.len() as f64;
        figures.push(ShopFigures {
            mode: shop.mode,
            pages_per_second: pages / totals.time.as_secs_f64(),
            stale_pages: totals.stale_pages,
            round_trips_per_read: trips_per_read(before, shop.round_trips_and_reads().await?),
            mean_ms: totals.response_ms.iter().sum::<f64>() / pages,
            p99_ms: percentile(totals.response_ms, 0.99),
            reviews: totals.reviews,
            round_trips_per_hit,
            other_server_p99_ms: match shop.mode {
                CacheMode::Hybrid => {
                    Some(percentile(users::delays_ms(&shop.shelf, length).await?, 0.99))
                }
                _ => None,
            },
        });
    }
    Ok(figures)
}

fn trips_per_read(before: [u64; 2], after: [u64; 2]) -> f64 {
    (after[0] - before[0]) as f64 / (after[1] - before[1]).max(1) as f64
}

pub fn judge(all: &[ShopFigures], report: &mut Targets) {
    println!(
        "\nThe shop, with two front ends and {USERS} users\n{:<15}{:>9}{:>9}{:>9}{:>18}{:>9}{:>13}",
        "mode", "pages/s", "mean ms", "p99 ms", "round trips/read", "reviews", "stale pages"
    );
    let speed_of = |mode: CacheMode| {
        all.iter().find(|it| it.mode == mode).map_or(f64::NAN, |it| it.pages_per_second)
    };
    for figures in all {
        let ShopFigures { mode, pages_per_second, stale_pages, mean_ms, p99_ms, reviews, .. } =
            *figures;
        println!(
            "{:<15}{pages_per_second:>9.0}{mean_ms:>9.1}{p99_ms:>9.1}{:>18.3}{reviews:>9}\
             {stale_pages:>13}",
            mode.to_string(),
            figures.round_trips_per_read,
        );
        let mut judge = |what: &str, figure: f64, target: BenchTarget, unit: &str| {
            report.judge(&format!("Shop, {mode}: {what}"), figure, target, unit);
        };
        if let Distributed(_) = mode {
            let gain: f64 = pages_per_second / speed_of(CacheMode::None);
            judge("pages over no cache", gain, AtLeast(2.0), "x");
            judge("round trips for a hit", figures.round_trips_per_hit, AtMost(1.0), "");
            judge("stale pages", stale_pages as f64, AtMost(0.0), "");
        }
        if let Some(delay) = figures.other_server_p99_ms {
            let percent: f64 = 100.0 * pages_per_second / speed_of(CacheMode::InProcess);
            judge("pages, of in-process", percent, AtLeast(90.0), "%");
            judge("until the other server shows a write, p99", delay, AtMost(50.0), "ms");
        }
    }
}
