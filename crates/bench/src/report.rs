//! Figures beside their targets, and the order statistics that they are made of.

use std::{process::ExitCode, time::Instant};

use anyhow::Result;

/// What a figure must be.
#[derive(Clone, Copy)]
pub enum BenchTarget {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

/// Every figure that has a target, for the closing table.
#[derive(Default)]
pub struct Targets {
    rows: Vec<String>,
    missed: usize,
}

impl Targets {
    pub fn judge(&mut self, what: &str, figure: f64, target: BenchTarget, unit: &str) {
        let (met, wanted) = match target {
            BenchTarget::AtMost(most) => (figure <= most, format!("at most {most} {unit}")),
            BenchTarget::Under(bound) => (figure < bound, format!("under {bound} {unit}")),
            BenchTarget::AtLeast(least) => (figure >= least, format!("at least {least} {unit}")),
        };
        self.missed += usize::from(!met);
        let (figure, verdict) = (three_digits(figure), if met { "met" } else { "MISSED" });
        self.rows.push(format!("{what:<72} {figure:>6} {unit:<3} {wanted:<17} {verdict}"));
    }

    pub fn close(self) -> ExitCode {
        println!("\nTargets\n{}", self.rows.join("\n"));
        println!("\n{} met, {} missed", self.rows.len() - self.missed, self.missed);
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

pub async fn milliseconds<T>(work: impl Future<Output = Result<T>>) -> Result<f64> {
    let start = Instant::now();
    work.await?;
    Ok(start.elapsed().as_secs_f64() * 1000.0)
}

pub fn three_digits(figure: f64) -> String {
    let decimals = usize::from(figure < 100.0) + usize::from(figure < 10.0);
    format!("{figure:.decimals$}")
}

/// The smallest of `values` that at least `share` of them do not exceed. Without any it is NaN,
/// which meets no target.
pub fn percentile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    let rank = (share * values.len() as f64).ceil() as usize;
    values.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values, 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_nearest_ranks() {
        let values = || (1..=200).rev().map(f64::from);
        let ranks = [0.5, 0.99, 1.0].map(|share| percentile(values(), share));
        assert_eq!(ranks, [100.0, 198.0, 200.0]);
        assert_eq!(median([5.0, 1.0, 3.0]), 3.0);
    }

    #[test]
    fn a_figure_on_the_wrong_side_or_missing_is_a_miss() {
        let mut report = Targets::default();
        report.judge("on the line", 2.0, BenchTarget::AtMost(2.0), "s");
        assert_eq!(report.missed, 0);
        report.judge("over", 2.1, BenchTarget::AtMost(2.0), "s");
        report.judge("under", 1.2, BenchTarget::AtLeast(1.25), "x");
        report.judge("not measured", median([]), BenchTarget::AtMost(2.0), "s");
        report.judge("not under", 1.0, BenchTarget::Under(1.0), "%");
        assert_eq!(report.missed, 4);
    }
}
