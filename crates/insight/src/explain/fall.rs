//! Finds where in a stretch of time the hit ratio was down, if it was.

use std::ops::Range;

/// A fall counts from this size on, or from the smaller one if the misses have doubled.
const LEAST_FALL: (f64, f64) = (0.03, 0.01);
/// It must be this many standard errors, as many stretches are tried: by the number of gets, and by
/// how much the ratio moves from step to step anyway.
const STANDARD_ERRORS: (f64, f64) = (6.0, 5.0);
/// With fewer differences between steps, their median says nothing.
const LEAST_DIFFERENCES: usize = 4;
/// Either side needs this part of a usual step's gets, so that the edge of a burst is no fall.
const LEAST_PART_OF_A_STEP: f64 = 0.25;

/// The counted gets of one step that had any.
#[derive(Clone, Debug)]
pub struct ReadStep {
    /// In seconds of Unix time.
    pub times: Range<i64>,
    pub hits: f64,
    pub misses: f64,
}

#[derive(Clone, Debug)]
pub struct Fall {
    /// The time that it is compared with, and the time for which it was down.
    pub before: Range<i64>,
    pub during: Range<i64>,
    pub ratio_before: f64,
    pub ratio: f64,
    pub gets_before: f64,
    pub gets: f64,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(0.0)
}

/// The clearest fall that begins at `from` or later. `steps` are in order, and begin before that.
pub fn find_fall(steps: &[ReadStep], from: i64) -> Option<Fall> {
    let gets_of = |step: &ReadStep| step.hits + step.misses;
    let ratios: Vec<f64> = steps.iter().map(|step| step.hits / gets_of(step)).collect();
    let moves: Vec<f64> = ratios.windows(2).map(|pair| (pair[0] - pair[1]).abs()).collect();
    // For normal noise, the median of the differences is about its standard deviation.
    let noise: f64 = if moves.len() < LEAST_DIFFERENCES { 0.0 } else { median(moves) };
    let least_gets: f64 = median(steps.iter().map(gets_of).collect()) * LEAST_PART_OF_A_STEP;
    let mut totals: Vec<(f64, f64)> = vec![(0.0, 0.0)];
    for (index, step) in steps.iter().enumerate() {
        totals.push((totals[index].0 + step.hits, totals[index].1 + gets_of(step)));
    }
    let sum =
        |from: usize, to: usize| (totals[to].0 - totals[from].0, totals[to].1 - totals[from].1);

    let mut best: Option<(f64, Fall)> = None;
    for first in (1..steps.len()).filter(|first| steps[*first].times.end > from) {
        for end in first + 1..=steps.len() {
            for times in [1, 3, 10] {
                let start: usize = first.saturating_sub((times * (end - first)).max(2));
                let ((hits_before, gets_before), (hits, gets)) =
                    (sum(start, first), sum(first, end));
                let (ratio_before, ratio) = (hits_before / gets_before, hits / gets);
                let (size, both) =
                    (ratio_before - ratio, (hits_before + hits) / (gets_before + gets));
                let by_gets: f64 =
                    size / (both * (1.0 - both) * (1.0 / gets_before + 1.0 / gets)).sqrt();
                let step_error: f64 =
                    noise * (1.0 / (first - start) as f64 + 1.0 / (end - first) as f64).sqrt();
                let is_large = size >= LEAST_FALL.0 || size >= LEAST_FALL.1.max(1.0 - ratio_before);
                let is_sure =
                    by_gets >= STANDARD_ERRORS.0 && size >= STANDARD_ERRORS.1 * step_error;
                if is_large
                    && is_sure
                    && gets.min(gets_before) >= least_gets
                    && best.as_ref().is_none_or(|(most, _)| by_gets > *most)
                {
                    let before: Range<i64> = steps[start].times.start..steps[first - 1].times.end;
                    let during: Range<i64> = steps[first].times.start..steps[end - 1].times.end;
                    let fall = Fall { before, during, ratio_before, ratio, gets_before, gets };
                    best = Some((by_gets, fall));
                }
            }
        }
    }
    best.map(|(_, fall)| fall)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    /// Each step's own ratio is up to `wobble` off, and its gets are drawn by that.
    fn steps(
        seed: u64,
        gets: u32,
        wobble: f64,
        ratios: impl Iterator<Item = f64>,
    ) -> Vec<ReadStep> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let step = |(ratio, at): (f64, i64)| {
            let ratio =
                (ratio + wobble * (rng.random::<f64>() - rng.random::<f64>())).clamp(0.0, 1.0);
            let hits = (0..gets).filter(|_| rng.random_bool(ratio)).count() as f64;
            ReadStep { times: at..at + 1, hits, misses: f64::from(gets) - hits }
        };
        ratios.zip(0..).map(step).collect()
    }

    #[test]
    fn steady_noisy_or_rising_traffic_has_no_fall() {
        for seed in 0..20 {
            for (gets, wobble) in [(5, 0.0), (200, 0.0), (2000, 0.1)] {
                let steady = steps(seed, gets, wobble, [0.8; 60].into_iter());
                let rising = steps(seed, gets, wobble, (0..60).map(|at| f64::from(at) / 70.0));
                let fall = find_fall(&steady, 30).or(find_fall(&rising, 30));
                assert!(fall.is_none(), "{seed} {gets}");
            }
        }
    }

    #[test]
    fn a_fall_is_found_where_it_was_also_after_a_cold_start_and_if_it_has_passed() {
        for (high, low, wobble) in [(0.96, 0.71, 0.05), (0.995, 0.97, 0.0)] {
            let ratio = |at| match at {
                0..3 => 0.1,
                40..46 => low,
                _ => high,
            };
            let all = steps(1, 3000, wobble, (0..60).map(ratio));
            let fall = find_fall(&all, 30).unwrap();
            assert!(fall.during == (40..46) && (fall.ratio_before - high).abs() < 0.02, "{fall:?}");
            assert!(find_fall(&all, 47).is_none());
        }
    }
}
