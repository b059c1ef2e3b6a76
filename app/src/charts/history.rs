//! Measurements on an even grid of time, in the compact form that travels to the page.

use super::metric::{Metric, Unit};
use crate::prelude::*;

/// How far back "now" reaches, as for a bucket's activity.
const RECENT_SECONDS: usize = 10;

/// An amount and what it is measured over: a count over seconds, hits over gets, a level over
/// one. Samples combine by adding both parts, so no ratio is ever averaged.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChartSample(pub u64, pub u64);

impl ChartSample {
    pub fn value(self) -> Option<f64> {
        (self.1 > 0).then(|| self.0 as f64 / self.1 as f64)
    }

    /// None if nothing was measured.
    pub fn sum(samples: &[Option<Self>]) -> Option<Self> {
        let add = |a: Self, b: Self| Self(a.0.saturating_add(b.0), a.1.saturating_add(b.1));
        samples.iter().flatten().copied().reduce(add)
    }

    #[cfg(feature = "ssr")]
    fn of(metric: Metric, point: &Point) -> Option<Self> {
        let amount = match metric {
            Metric::HitRatio => {
                return Some(Self(point.hits?, point.hits?.saturating_add(point.misses?)));
            }
            Metric::Ops => point.ops,
            Metric::Gets => point.gets,
            Metric::CoalescedGets => point.coalesced_gets,
            Metric::Sets => point.sets,
            Metric::Hits => point.hits,
            Metric::Misses => point.misses,
            Metric::Updates => point.updates,
            Metric::Deletes => point.deletes,
            Metric::Evictions => point.evictions,
            Metric::NodeEvictions => point.node_evictions,
            Metric::QuotaEvictions => point.quota_evictions,
            Metric::Errors => point.errors,
            Metric::Timeouts => point.timeouts,
            Metric::Latency => point.latency.map(|latency| latency.p99_us),
            Metric::LatencyP50 => point.latency.map(|latency| latency.p50_us),
            Metric::LatencyP999 => point.latency.map(|latency| latency.p999_us),
            Metric::Items => point.items,
            Metric::Memory => point.bytes,
            Metric::Connections => point.connections,
            Metric::BytesIn => point.bytes_in,
            Metric::BytesOut => point.bytes_out,
            Metric::Refused => {
                let causes = Metric::REFUSALS.iter().map(|cause| Self::of(*cause, point));
                Self::sum(&causes.collect::<Vec<_>>()).map(|sum| sum.0)
            }
            Metric::RefusedRate => point.refused.map(|refused| refused.rate),
            Metric::RefusedConnections => point.refused.map(|refused| refused.connections),
            Metric::RefusedSize => point.refused.map(|refused| refused.size),
            Metric::RefusedMode => point.refused.map(|refused| refused.mode),
            Metric::RefusedQuota => point.refused.map(|refused| refused.quota),
            Metric::HostMemory
            | Metric::HostMemoryTotal
            | Metric::Resident
            | Metric::SwapUsed
            | Metric::Swapping
            | Metric::Cpu
            | Metric::NetworkIn
            | Metric::NetworkOut
            | Metric::Retransmits => None,
        };
        Some(Self(amount?, if metric.unit().is_level() { 1 } else { point.seconds.into() }))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct MetricSamples {
    metric: Metric,
    node: Option<NodeId>,
    /// One for each step. None is a gap.
    samples: Vec<Option<ChartSample>>,
}

/// Some metrics over one stretch of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ChartHistory {
    /// The Unix time at which the first step starts.
    pub from: i64,
    pub step_seconds: u32,
    pub steps: usize,
    /// The Unix times between which it counts. They may lie within the first and the last step.
    pub period: (i64, i64),
    /// Whether the page stands at this period, and does not follow the clock.
    pub fixed: bool,
    /// Its last seconds, if it follows the clock in steps too long to say how things stand.
    pub recent: Option<Box<ChartHistory>>,
    /// How many of the first steps the traces leave out, as the page has them already.
    skipped: usize,
    traces: Vec<MetricSamples>,
}

impl ChartHistory {
    /// Makes gaps of the samples of `metrics`, where they would tell only a part.
    #[cfg(feature = "ssr")]
    pub fn blank(&mut self, metrics: &[Metric]) {
        let traces = self.traces.iter_mut().filter(|trace| metrics.contains(&trace.metric));
        traces.for_each(|trace| trace.samples.fill(None));
        self.recent.iter_mut().for_each(|recent| recent.blank(metrics));
    }

    #[cfg(feature = "ssr")]
    pub fn new(window: Window, series: &[(Option<NodeId>, Series)], metrics: &[Metric]) -> Self {
        let Some((_, first)) = series.first() else { return Self::default() };
        let step_seconds = first.step_seconds.max(1);
        let step = i64::from(step_seconds);
        let period = (first.from.timestamp(), first.to.timestamp());
        let from = period.0.div_euclid(step) * step;
        let steps = period.1.abs_diff(from).div_ceil(step_seconds.into()) as usize;
        let index = |at: i64| usize::try_from((at - from).div_euclid(step)).ok();
        let skipped =
            window.since.and_then(|since| index(since.timestamp())).unwrap_or(0).min(steps);

        let mut traces = Vec::new();
        for (node, series) in series {
            for &metric in metrics {
                let mut samples = vec![None; steps - skipped];
                for point in &series.points {
                    let place = index(point.at.timestamp()).and_then(|at| at.checked_sub(skipped));
                    if let Some(sample) = place.and_then(|place| samples.get_mut(place)) {
                        *sample = ChartSample::of(metric, point);
                    }
                }
                traces.push(MetricSamples { metric, node: *node, samples });
            }
        }
        Self { from, step_seconds, steps, period, skipped, traces, ..Self::default() }
    }

    /// Adds a figure that was measured in steps of its own. `during` gives it for the time between
    /// two Unix times.
    #[cfg(feature = "ssr")]
    pub fn add(
        &mut self,
        metric: Metric,
        node: Option<NodeId>,
        during: impl Fn(i64, i64) -> Option<f64>,
    ) {
        /// Keeps three decimals of a rate or a ratio.
        const FINE: u64 = 1000;
        let over: u64 = if metric.unit().is_level() { 1 } else { FINE };
        let step = i64::from(self.step_seconds);
        let sample = |index: usize| {
            let start: i64 = self.from + index as i64 * step;
            Some(ChartSample((during(start, start + step)? * over as f64).round() as u64, over))
        };
        let samples = (self.skipped..self.steps).map(sample).collect();
        self.traces.push(MetricSamples { metric, node, samples });
    }

    /// Fills in the steps that were left out from the history that the page had.
    pub fn complete_from(&mut self, earlier: &Self) {
        let skipped = std::mem::take(&mut self.skipped);
        let shift =
            usize::try_from((self.from - earlier.from) / i64::from(self.step_seconds.max(1)));
        for trace in &mut self.traces {
            let same_steps = earlier.step_seconds == self.step_seconds;
            let had = if same_steps { earlier.samples(trace.metric, trace.node) } else { &[] };
            let kept = (0..skipped).map(|step| *had.get(shift.ok()? + step)?);
            trace.samples.splice(..0, kept);
        }
    }

    /// A sample for each step, or none at all if the metric was not loaded.
    pub fn samples(&self, metric: Metric, node: Option<NodeId>) -> &[Option<ChartSample>] {
        let trace = self.traces.iter().find(|trace| trace.metric == metric && trace.node == node);
        trace.map_or(&[], |trace| &trace.samples)
    }

    /// Whether it has samples of this node.
    pub fn has(&self, node: NodeId) -> bool {
        self.traces.iter().any(|trace| trace.node == Some(node))
    }

    /// The sum of a count over the whole history. None if nothing was measured.
    pub fn total(&self, metric: Metric) -> Option<u64> {
        Some(ChartSample::sum(self.samples(metric, None))?.0)
    }

    /// Which time [`Self::latest`] is of.
    pub fn time_of_latest(&self, metric: Metric) -> &'static str {
        match (self.fixed, metric.unit()) {
            (false, Unit::Count | Unit::Bytes) => "Now",
            (false, _) => "Last 10 s",
            (true, unit) if unit.is_level() => "At the period's end",
            (true, _) => "Period's average",
        }
    }

    /// How things stand now, or stood in a fixed period. None if nothing was measured then.
    pub fn latest(&self, metric: Metric, node: Option<NodeId>) -> Option<f64> {
        if let Some(recent) = &self.recent {
            return recent.latest(metric, node);
        }
        let samples = self.samples(metric, node);
        // The newest step may have only just begun, so the one before it always counts too.
        let steps = (RECENT_SECONDS / self.step_seconds.max(1) as usize).max(2);
        let recent = &samples[samples.len().saturating_sub(steps)..];
        if metric.unit().is_level() {
            recent.iter().flatten().last()?.value()
        } else {
            ChartSample::sum(if self.fixed { samples } else { recent })?.value()
        }
    }
}

#[cfg(test)]
#[cfg(feature = "ssr")]
mod tests {
    use chrono::DateTime;

    use super::*;

    /// `(at, hits, misses)`.
    type Counts = (i64, u64, u64);

    /// The last `range` before `to`.
    fn history(range: &str, to: i64, since: Option<i64>, points: &[Counts]) -> ChartHistory {
        let time = |at| DateTime::from_timestamp(at, 0).unwrap();
        let window = Window { range: range.parse().unwrap(), since: since.map(time), until: None };
        let points = points.iter().map(|&(at, hits, misses)| Point {
            at: time(at),
            seconds: 1,
            hits: Some(hits),
            misses: Some(misses),
            ..Point::default()
        });
        let step_seconds = window.range.step_seconds();
        let from = time(to - i64::from(window.range.seconds()));
        let series = Series { step_seconds, from, to: time(to), points: points.collect() };
        ChartHistory::new(window, &[(None, series)], Metric::OF_NODES)
    }

    fn hits(history: &ChartHistory) -> Vec<Option<f64>> {
        history.samples(Metric::Hits, None).iter().map(|sample| (*sample)?.value()).collect()
    }

    #[test]
    fn a_missing_step_or_figure_is_unknown_not_zero() {
        let history = history("4s", 104, None, &[(100, 5, 0), (102, 0, 0)]);
        assert_eq!(hits(&history), [Some(5.0), None, Some(0.0), None]);
        assert_eq!(history.latest(Metric::Evictions, None), None);
    }

    #[test]
    fn a_rate_counts_only_the_measured_seconds_of_its_step() {
        let history = history("1h", 7201, None, &[(7200, 30, 0)]);
        assert_eq!((history.step_seconds, history.latest(Metric::Hits, None)), (10, Some(30.0)));
    }

    #[test]
    fn a_ratio_comes_from_sums() {
        let history = history("4s", 104, None, &[(101, 1, 0), (102, 0, 0), (103, 699, 300)]);
        assert_eq!(history.latest(Metric::HitRatio, None), Some(0.7));
    }

    #[test]
    fn a_partial_history_completes_to_the_whole() {
        let points = [(100, 1, 0), (101, 2, 0), (103, 4, 0), (104, 5, 0), (105, 6, 0)];
        let earlier = history("5s", 105, None, &points[..3]);
        let mut next = history("5s", 106, Some(104), &points[3..]);
        assert_eq!(hits(&next).len(), 2);
        next.complete_from(&earlier);
        assert_eq!(next, history("5s", 106, None, &points));
    }
}
