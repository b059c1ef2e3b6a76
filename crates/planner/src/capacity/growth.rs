//! Fits a rate of growth to the history of a cluster's memory.
//!
//! The rate is the median of the slopes between pairs of points (Theil–Sen), so gaps and spikes
//! hardly move it.

pub const DAY: i64 = 86_400;
/// Nodes begin to evict when items take about this part of their memory. Rounding takes the rest.
pub const FULL_SHARE: f64 = 0.85;
/// The least history that a rate is fitted to, in seconds and in pairs of points.
const MIN_SPAN: i64 = 3600;
const MIN_PAIRS: usize = 12;
/// A fall is sudden if it is this part of what was held, and this many times the usual step.
const SUDDEN: (f64, f64) = (0.02, 8.0);
/// This many sudden falls are a habit, such as a nightly flush, and so a part of the trend.
const HABITUAL_FALLS: usize = 3;
/// Memory limits that differ by more than this part are of another set of nodes.
const RESIZED: f64 = 0.01;

/// A cluster's means in the step that begins at the Unix time `at`.
#[derive(Clone, Copy, Debug)]
pub struct MemoryPoint {
    pub at: i64,
    pub bytes: f64,
    pub limit_bytes: f64,
}

/// A fitted rate, and the first and last point that it is from.
#[derive(Clone, Copy, Debug)]
pub struct MemoryGrowth {
    pub bytes_per_day: f64,
    pub from: MemoryPoint,
    pub to: MemoryPoint,
    /// The flushes, restarts and changes of size that were left out.
    pub breaks: usize,
}

type PointPair = (MemoryPoint, MemoryPoint);

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

fn fit_pairs(pairs: &[PointPair], breaks: usize) -> Option<MemoryGrowth> {
    if pairs.len() < MIN_PAIRS || pairs.iter().all(|(from, to)| to.at - from.at < MIN_SPAN) {
        return None;
    }
    let slope =
        |(from, to): &PointPair| (to.bytes - from.bytes) * DAY as f64 / (to.at - from.at) as f64;
    Some(MemoryGrowth {
        bytes_per_day: median(pairs.iter().map(slope).collect())?,
        from: pairs.iter().map(|(from, _)| *from).min_by_key(|point| point.at)?,
        to: pairs.iter().map(|(_, to)| *to).max_by_key(|point| point.at)?,
        breaks,
    })
}

/// Cuts `points` where the cluster was flushed, restarted or resized.
fn stretches(points: &[MemoryPoint]) -> Vec<&[MemoryPoint]> {
    let steps = points.windows(2).map(|pair| (pair[1].bytes - pair[0].bytes).abs());
    let usual: f64 = median(steps.collect()).unwrap_or(0.0);
    let falls = |from: &MemoryPoint, to: &MemoryPoint| {
        from.bytes - to.bytes > (from.bytes * SUDDEN.0).max(usual * SUDDEN.1)
    };
    // One fall within a step lowers the means of two.
    let falling: Vec<bool> = points.windows(2).map(|pair| falls(&pair[0], &pair[1])).collect();
    let count: usize = falling.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
    let continues = |from: &MemoryPoint, to: &MemoryPoint| {
        (to.limit_bytes - from.limit_bytes).abs() <= from.limit_bytes * RESIZED
            && (count >= HABITUAL_FALLS || !falls(from, to))
    };
    points.chunk_by(continues).collect()
}

/// `points` are in order of time, and a few hundred at most. None with too little history.
pub fn fit_growth(points: &[MemoryPoint]) -> Option<MemoryGrowth> {
    // A full cluster cannot grow, which says nothing of what it would do with more room.
    let has_room = |point: &MemoryPoint| point.bytes < point.limit_bytes * FULL_SHARE;
    let points: Vec<MemoryPoint> = points.iter().copied().filter(has_room).collect();
    let mut stretches: Vec<&[MemoryPoint]> = stretches(&points);
    stretches.retain(|stretch| stretch.len() > 1);
    let mut pairs: Vec<PointPair> = Vec::new();
    for stretch in &stretches {
        for (index, from) in stretch.iter().enumerate() {
            pairs.extend(
                stretch[index..].iter().filter(|to| to.at > from.at).map(|to| (*from, *to)),
            );
        }
    }
    let breaks: usize = stretches.len().saturating_sub(1);
    // Between points that are whole days apart, the rise and fall of each day cancel out.
    let mut daily: Vec<PointPair> = pairs.clone();
    daily.retain(|(from, to)| (to.at - from.at) % DAY == 0);
    let Some(whole) = fit_pairs(&daily, breaks) else { return fit_pairs(&pairs, breaks) };
    // Growth that has just begun would hide behind the quiet days before it.
    daily.retain(|(from, to)| to.at - from.at == DAY && to.at > whole.to.at - DAY);
    let is_steeper = |last: &MemoryGrowth| last.bytes_per_day > 2.0 * whole.bytes_per_day.max(0.0);
    fit_pairs(&daily, 0).filter(is_steeper).or(Some(whole))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    /// A week of hours, in a cluster of 10,000.
    fn week(bytes: impl Fn(f64) -> f64) -> Vec<MemoryPoint> {
        let point = |hour: i64| MemoryPoint {
            at: hour * 3600,
            bytes: bytes(hour as f64 / 24.0),
            limit_bytes: 10_000.0,
        };
        (0..168).map(point).collect()
    }

    #[track_caller]
    fn assert_rate(points: &[MemoryPoint], expected: f64) -> MemoryGrowth {
        let growth = fit_growth(points).unwrap();
        assert!((growth.bytes_per_day - expected).abs() < 1.0, "{growth:?}");
        growth
    }

    #[test]
    fn gaps_spikes_and_the_daily_cycle_leave_the_rate_alone() {
        let mut points = week(|day| 2000.0 + 100.0 * day + 800.0 * (day * TAU).sin());
        points.drain(40..75);
        points[90].bytes += 3000.0;
        assert_rate(&points, 100.0);
        assert_rate(&week(|day| 2000.0 + 800.0 * (day * TAU).sin()), 0.0);
    }

    #[test]
    fn one_flush_is_left_out_and_a_nightly_one_is_not() {
        let once = week(|day| 100.0 * day + if day < 3.5 { 4000.0 } else { 0.0 });
        assert_eq!(assert_rate(&once, 100.0).breaks, 1);
        assert_rate(&week(|day| 3000.0 * day.fract()), 0.0);
    }

    #[test]
    fn a_node_that_joins_with_data_is_no_growth_and_a_full_week_is_no_standstill() {
        let mut joined = week(|day| if day < 3.5 { 1000.0 } else { 4000.0 });
        joined[84..].iter_mut().for_each(|point| point.limit_bytes = 20_000.0);
        assert_rate(&joined, 0.0);
        let mut relieved = week(|day| 9000.0 + 500.0 * (day - 6.5).max(0.0));
        relieved[156..].iter_mut().for_each(|point| point.limit_bytes = 20_000.0);
        assert_eq!(assert_rate(&relieved, 500.0).from.at, 156 * 3600);
    }

    #[test]
    fn growth_that_has_just_begun_counts() {
        let growth = assert_rate(&week(|day| 1000.0 + 600.0 * (day - 5.0).max(0.0)), 600.0);
        assert_eq!(growth.from.at, 5 * DAY);
    }

    #[test]
    fn less_than_an_hour_gives_no_rate() {
        let point = |at: i64| MemoryPoint { at: at * 300, bytes: at as f64, limit_bytes: 1e6 };
        let points: Vec<_> = (0..13).map(point).collect();
        assert!(fit_growth(&[]).is_none() && fit_growth(&points[..12]).is_none());
        assert_rate(&points, 288.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn any_history_gives_a_finite_rate_or_none(
            steps in prop::collection::vec((0..30_i64, 0..1000_u32, 0..3_u32), 0..60),
        ) {
            let mut at = 0;
            let point = |(hours, bytes, nodes): (i64, u32, u32)| {
                at += hours * 3600;
                MemoryPoint { at, bytes: bytes.into(), limit_bytes: f64::from(nodes * 900) }
            };
            let growth = fit_growth(&steps.into_iter().map(point).collect::<Vec<_>>());
            prop_assert!(growth.is_none_or(|it| it.bytes_per_day.is_finite() && it.from.at < it.to.at));
        }
    }
}
