//! Figures beside their targets, and the order statistics that they are made of.

use std::{fmt, process::ExitCode, time::Instant};

use anyhow::Result;

/// How often an interval holds the true median, at least.
const CONFIDENCE: f64 = 0.95;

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

impl BenchTarget {
    fn is_met_by(self, figure: f64) -> bool {
        match self {
            Self::AtMost(most) => figure <= most,
            Self::Under(bound) => figure < bound,
            Self::AtLeast(least) => figure >= least,
        }
    }
}

impl Targets {
    pub fn judge(&mut self, what: &str, figure: f64, target: BenchTarget, unit: &str) {
        self.add_row(what, figure, target, unit, "");
    }

    /// The median decides. The row gives its interval, and says if the target lies within it.
    pub fn judge_median(
        &mut self,
        what: &str,
        figure: MedianEstimate,
        target: BenchTarget,
        unit: &str,
    ) {
        let is_open = |[low, high]: [f64; 2]| target.is_met_by(low) != target.is_met_by(high);
        let doubt: &str =
            if figure.interval.is_some_and(is_open) { ", which holds the target" } else { "" };
        let remark: String = format!("({}{doubt})", figure.interval_text());
        self.add_row(what, figure.median, target, unit, &remark);
    }

    fn add_row(&mut self, what: &str, figure: f64, target: BenchTarget, unit: &str, remark: &str) {
        let wanted: String = match target {
            BenchTarget::AtMost(most) => format!("at most {most} {unit}"),
            BenchTarget::Under(bound) => format!("under {bound} {unit}"),
            BenchTarget::AtLeast(least) => format!("at least {least} {unit}"),
        };
        let met: bool = target.is_met_by(figure);
        self.missed += usize::from(!met);
        let (figure, verdict) = (three_digits(figure), if met { "met" } else { "MISSED" });
        let row = format!("{what:<72} {figure:>6} {unit:<3} {wanted:<17} {verdict:<6} {remark}");
        self.rows.push(row.trim_end().to_owned());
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

/// [`MedianEstimate::median`], for a figure that needs no interval.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    MedianEstimate::of(values).median
}

/// The median of some turns' figures, with its 95% confidence interval.
#[derive(Clone, Copy, Debug)]
pub struct MedianEstimate {
    /// Of an even number it is the mean of the middle two, which favours neither side of a ratio.
    /// It is NaN if there is no figure, or if one is not finite.
    pub median: f64,
    /// Two of the figures. It assumes only that turns are independent, and needs six of them.
    pub interval: Option<[f64; 2]>,
}

impl MedianEstimate {
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut figures: Vec<f64> = figures.into_iter().collect();
        if figures.is_empty() || !figures.iter().all(|figure| figure.is_finite()) {
            return Self { median: f64::NAN, interval: None };
        }
        figures.sort_unstable_by(f64::total_cmp);
        let (count, last): (usize, usize) = (figures.len(), figures.len() - 1);
        Self {
            median: f64::midpoint(figures[last / 2], figures[count / 2]),
            interval: interval_rank(count).map(|rank| [figures[rank], figures[last - rank]]),
        }
    }

    /// Divides round by round, so that what the machine did to both turns of a round cancels.
    pub fn of_ratios(
        numerators: impl IntoIterator<Item = f64>,
        denominators: impl IntoIterator<Item = f64>,
    ) -> Self {
        Self::of(numerators.into_iter().zip(denominators).map(|(over, under)| over / under))
    }

    fn interval_text(&self) -> String {
        match self.interval {
            Some([low, high]) => format!("{} to {}", three_digits(low), three_digits(high)),
            None if self.median.is_nan() => "not measured".to_owned(),
            None => "too few turns for an interval".to_owned(),
        }
    }
}

/// As `1.35 (1.21 to 1.48)`.
impl fmt::Display for MedianEstimate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{} ({})", three_digits(self.median), self.interval_text()))
    }
}

/// How many of `count` sorted figures the interval leaves out at each end. Each figure falls below
/// the true median as a coin falls, so the chance that so few of them do is a binomial tail.
fn interval_rank(count: usize) -> Option<usize> {
    // In logarithms, as a half to the power of a thousand figures is too small for a float.
    let (mut log_chance, mut tail): (f64, f64) = (count as f64 * 0.5_f64.ln(), 0.0);
    let ranks = (0..count).take_while(|below| {
        tail += log_chance.exp();
        log_chance += ((count - below) as f64 / (below + 1) as f64).ln();
        2.0 * tail <= 1.0 - CONFIDENCE
    });
    ranks.last()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn percentiles_are_nearest_ranks() {
        let values = || (1..=200).rev().map(f64::from);
        let ranks = [0.5, 0.99, 1.0].map(|share| percentile(values(), share));
        assert_eq!(ranks, [100.0, 198.0, 200.0]);
    }

    #[test]
    fn a_median_is_the_middle_figure_or_between_the_middle_two() {
        assert_eq!(median([5.0, 1.0, 3.0]), 3.0);
        assert_eq!(median([5.0, 1.0, 2.0, 3.0]), 2.5);
        assert!(median([1.0, 2.0, f64::INFINITY]).is_nan());
    }

    #[test]
    fn intervals_have_the_ranks_of_the_sign_test() {
        let ranks = |count: u32| MedianEstimate::of((1..=count).rev().map(f64::from)).interval;
        assert_eq!([0, 1, 5].map(ranks), [None; 3]);
        for (count, low) in
            [(6, 1), (8, 1), (9, 2), (11, 2), (12, 3), (15, 4), (100, 40), (2000, 956)]
        {
            assert_eq!(ranks(count), Some([low, count + 1 - low].map(f64::from)), "{count}");
        }
    }

    #[test]
    fn intervals_hold_the_median_of_a_skewed_distribution() {
        let mut random = SmallRng::seed_from_u64(1);
        for count in [6, 9, 12, 30] {
            let holds = |_: &u32| {
                let figures = (0..count).map(|_| random.random::<f64>().powi(3));
                let [low, high] = MedianEstimate::of(figures).interval.unwrap();
                (low..=high).contains(&0.125)
            };
            let held = (0..4000).filter(holds).count();
            assert!((3800..3950).contains(&held), "{held} of 4000, with {count} turns");
        }
    }

    #[test]
    fn ratios_are_paired_and_print_their_interval() {
        let theirs = [1.0, 10.0, 100.0, 5.0, 50.0, 20.0];
        let ours = [1.1, 12.0, 130.0, 7.0, 75.0, 32.0];
        let ratio = |turns: usize| MedianEstimate::of_ratios(ours.into_iter().take(turns), theirs);
        assert_eq!(ratio(6).to_string(), "1.35 (1.10 to 1.60)");
        assert_eq!(ratio(5).to_string(), "1.30 (too few turns for an interval)");
        assert_eq!(ratio(0).to_string(), "NaN (not measured)");

        let mut report = Targets::default();
        for least in [1.0, 1.5, 2.0] {
            report.judge_median("ratio", ratio(6), BenchTarget::AtLeast(least), "x");
        }
        assert!(report.rows[0].ends_with("met    (1.10 to 1.60)"));
        assert!(report.rows[1].ends_with("MISSED (1.10 to 1.60, which holds the target)"));
        assert!(report.rows[2].ends_with("MISSED (1.10 to 1.60)"));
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
