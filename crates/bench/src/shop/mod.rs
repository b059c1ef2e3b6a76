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
        BenchTarget::{AtLeast, AtMost},
        MedianEstimate, Targets, percentile,
    },
    rig::BenchRig,
};

/// The modes of a group take turns, so that a change in the machine's speed hits them alike.
const GROUPS: [&[CacheMode]; 2] = [
    &[CacheMode::None, Distributed(1), Distributed(2), Distributed(4)],
    &[CacheMode::InProcess, CacheMode::Hybrid, CacheMode::HybridRouting],
];
const TURN: Duration = Duration::from_millis(500);

#[derive(Serialize)]
pub struct ShopFigures {
    mode: CacheMode,
    pages_per_second: f64,
    /// Those of each turn.
    #[serde(skip)]
    turns: Vec<f64>,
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
        users::visit_every_page(&shop.pages).await?;
        let before: [u64; 2] = shop.round_trips_and_reads().await?;
        users::browse(&shop.pages, TURN, false).await?;
        let after: [u64; 2] = shop.round_trips_and_reads().await?;
        runs.push((trips_per_read(before, after), after, BrowseTotals::default()));
    }
    let mut order: Vec<usize> = (0..shops.len()).collect();
    let mut turns: Vec<Vec<f64>> = vec![Vec::new(); shops.len()];
    for _ in 0..length.div_duration_f64(TURN) as u64 {
        for index in &order {
            let turn: BrowseTotals = users::browse(&shops[*index].pages, TURN, true).await?;
            turns[*index].push(turn.response_ms.len() as f64 / turn.time.as_secs_f64());
            runs[*index].2.add(turn);
        }
        // Or what the control server does once a second would keep falling on one mode.
        order.rotate_left(1);
    }

    let mut figures: Vec<ShopFigures> = Vec::new();
    for ((shop, turns), (round_trips_per_hit, before, totals)) in shops.iter().zip(turns).zip(runs)
    {
        let pages: f64 = totals.response_ms.len() as f64;
        figures.push(ShopFigures {
            mode: shop.mode,
            pages_per_second: pages / totals.time.as_secs_f64(),
            turns,
            stale_pages: totals.stale_pages,
            round_trips_per_read: trips_per_read(before, shop.round_trips_and_reads().await?),
            mean_ms: totals.response_ms.iter().sum::<f64>() / pages,
            p99_ms: percentile(totals.response_ms, 0.99),
            reviews: totals.reviews,
            round_trips_per_hit,
            other_server_p99_ms: match shop.mode.has_local_cache() {
                true => Some(percentile(users::delays_ms(&shop.pages, length).await?, 0.99)),
                false => None,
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
    let turns_of = |mode: CacheMode| {
        all.iter().filter(move |it| it.mode == mode).flat_map(|it| it.turns.clone())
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
        let title = |what: &str| format!("Shop, {mode}: {what}");
        if let Distributed(_) = mode {
            let gain = MedianEstimate::of_ratios(turns_of(mode), turns_of(CacheMode::None));
            report.judge_median(&title("pages over no cache"), gain, AtLeast(2.0), "x");
            let trips: f64 = figures.round_trips_per_hit;
            report.judge(&title("round trips for a hit"), trips, AtMost(1.0), "");
            report.judge(&title("stale pages"), stale_pages as f64, AtMost(0.0), "");
        }
        if let Some(delay) = figures.other_server_p99_ms {
            let own = turns_of(mode).map(|pages| 100.0 * pages);
            let percent = MedianEstimate::of_ratios(own, turns_of(CacheMode::InProcess));
            report.judge_median(&title("pages, of in-process"), percent, AtLeast(90.0), "%");
            let shown: String = title("until the other server shows a write, p99");
            report.judge(&shown, delay, AtMost(50.0), "ms");
        }
    }
}
