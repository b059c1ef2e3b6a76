//! A chart's geometry: scales, ticks and paths. Nothing here touches the page.

use std::fmt::Write;

use super::history::{ChartHistory, ChartSample};
use super::metric::{Metric, Unit};
use crate::prelude::*;

/// The side of the square that paths are drawn in, before it is stretched to fit.
pub const SIDE: f64 = 1000.0;
/// The gaps between the value axis' grid lines.
pub const BANDS: u32 = 4;
/// The colours that `style/` defines as `.series-0` and so on.
const COLORS: u32 = 10;

pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// A line's colour.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Color {
    Accent,
    /// Stands out beside the accent.
    Contrast,
    Plain,
    /// A node's own.
    Series(u32),
}

impl Color {
    pub fn of(node: &Node) -> Self {
        Self::Series(node.color)
    }

    pub fn class(self) -> String {
        match self {
            Self::Accent => "series-accent".to_owned(),
            Self::Contrast => "series-contrast".to_owned(),
            Self::Plain => "series-plain".to_owned(),
            Self::Series(index) => format!("series-{}", index % COLORS),
        }
    }
}

/// A node that has a line of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChartedNode {
    pub id: NodeId,
    pub name: String,
    pub(super) color: u32,
}

impl From<&Node> for ChartedNode {
    fn from(node: &Node) -> Self {
        Self { id: node.id, name: node.name.clone(), color: node.color }
    }
}

impl From<&RemovedNode> for ChartedNode {
    fn from(node: &RemovedNode) -> Self {
        Self { id: node.id, name: format!("{} (removed)", node.name), color: node.color }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlotLine {
    pub label: String,
    pub color: Color,
    pub samples: Vec<Option<ChartSample>>,
    pub latest: Option<f64>,
    /// Of all that was measured.
    pub sum: Option<ChartSample>,
    /// Whether it is of an earlier time, for comparison.
    pub earlier: bool,
}

impl PlotLine {
    fn new(all: &ChartHistory, metric: Metric, node: Option<&ChartedNode>, color: Color) -> Self {
        let id = node.map(|node| node.id);
        let samples = all.samples(metric, id).to_vec();
        Self {
            label: node.map_or(metric.label(), |node| &node.name).to_owned(),
            color,
            latest: all.latest(metric, id),
            sum: ChartSample::sum(&samples).filter(|_| !Metric::OF_HOSTS.contains(&metric)),
            samples,
            earlier: false,
        }
    }

    pub fn class(&self) -> String {
        self.color.class() + if self.earlier { " earlier" } else { "" }
    }

    pub fn at(&self, step: usize) -> Option<f64> {
        (*self.samples.get(step)?)?.value()
    }
}

/// A mark on the time axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tick {
    pub at: i64,
    pub detail: Detail,
    /// Every other tick is minor, and gives way on a narrow screen.
    pub minor: bool,
}

/// Lines of one unit over one stretch of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plot {
    pub from: i64,
    pub step_seconds: i64,
    pub steps: usize,
    /// As its history's.
    pub period: (i64, i64),
    pub unit: Unit,
    pub lines: Vec<PlotLine>,
}

impl Plot {
    /// A line for each metric.
    pub fn of(history: &ChartHistory, metrics: &[(Metric, Color)]) -> Self {
        let line = |&(metric, color): &(Metric, Color)| PlotLine::new(history, metric, None, color);
        let unit = metrics.first().map(|(metric, _)| metric.unit()).unwrap_or_default();
        Self::new(history, unit, metrics.iter().map(line).collect())
    }

    /// Adds the lines of `before`, a plot that lies `shift` seconds earlier. Its steps and its period
    /// may be longer, as the seconds of that time may be gone.
    pub fn compared(mut self, before: Self, (shift, name): (i64, &str)) -> Self {
        let [own, seconds] = [self.period, before.period].map(|(from, to)| to.abs_diff(from));
        let length = match seconds > own + own / 100 {
            true => format!(" ({})", format::duration(seconds)),
            false => String::new(),
        };
        for line in before.lines {
            let sample = |own: usize| {
                let then =
                    (self.time_of(own) - shift - before.from).div_euclid(before.step_seconds);
                *line.samples.get(usize::try_from(then).ok()?)?
            };
            let samples = (0..self.steps).map(sample).collect();
            let label = format!("{}, {name}{length}", line.label);
            self.lines.push(PlotLine { label, samples, earlier: true, ..line });
        }
        self
    }

    /// A line for each node that the history has.
    pub fn by_node(history: &ChartHistory, metric: Metric, nodes: &[ChartedNode]) -> Self {
        let lines = (nodes.iter())
            .filter(|node| history.has(node.id))
            .map(|node| PlotLine::new(history, metric, Some(node), Color::Series(node.color)));
        Self::new(history, metric.unit(), lines.collect())
    }

    fn new(history: &ChartHistory, unit: Unit, lines: Vec<PlotLine>) -> Self {
        let ChartHistory { from, step_seconds, steps, period, .. } = *history;
        Self { from, step_seconds: step_seconds.max(1).into(), steps, period, unit, lines }
    }

    /// Merges steps until at most about `most` are left. Groups are cut by the clock, so that
    /// the shape does not shimmer as it moves.
    pub fn coarsened(mut self, most: usize) -> Self {
        let group = self.steps.div_ceil(most).max(1);
        let lead = (self.from / self.step_seconds).rem_euclid(group as i64) as usize;
        let merge = |samples: &[Option<ChartSample>]| match self.unit {
            // Percentiles have no mean.
            Unit::Microseconds => samples.iter().flatten().copied().max_by_key(|sample| sample.0),
            _ => ChartSample::sum(samples),
        };
        for line in &mut self.lines {
            line.samples.splice(..0, vec![None; lead]);
            line.samples = line.samples.chunks(group).map(merge).collect();
        }
        self.from -= lead as i64 * self.step_seconds;
        self.step_seconds *= group as i64;
        self.steps = (self.steps + lead).div_ceil(group);
        self
    }

    /// The largest value. None if nothing was measured.
    pub fn peak(&self) -> Option<f64> {
        let samples = self.lines.iter().flat_map(|line| line.samples.iter().flatten());
        samples.filter_map(|sample| sample.value()).reduce(f64::max)
    }

    /// The round value at the top of the axis, which starts at zero.
    pub fn top(&self) -> f64 {
        let band = self.peak().unwrap_or(0.0) / f64::from(BANDS);
        let band = match self.unit {
            Unit::Ratio => return 1.0,
            Unit::Bytes | Unit::BytesPerSecond => band.max(1.0).log2().ceil().exp2(),
            Unit::Count | Unit::Microseconds => round_up(band.max(1.0)).ceil(),
            Unit::PerSecond => round_up(band.max(0.25)),
        };
        band * f64::from(BANDS)
    }

    /// A label for the value axis, without the zeros that a measured figure would keep.
    pub fn axis_label(&self, value: f64) -> String {
        let text = self.unit.show(Some(value));
        let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        match text.split_at(end) {
            (digits, unit) if digits.contains('.') => {
                format!("{}{unit}", digits.trim_end_matches('0').trim_end_matches('.'))
            }
            _ => text,
        }
    }

    /// The sum of a line over the whole stretch, where that means something.
    pub fn summary(&self, line: &PlotLine) -> Option<String> {
        let sum = line.sum?;
        match self.unit {
            Unit::PerSecond => Some(format!("{} in all", format::count(sum.0))),
            Unit::BytesPerSecond => Some(format!("{} in all", format::bytes(sum.0))),
            Unit::Ratio => Some(format!("{} overall", format::percent(sum.value()?))),
            Unit::Count | Unit::Bytes | Unit::Microseconds => None,
        }
    }

    pub fn time_of(&self, step: usize) -> i64 {
        self.from + step as i64 * self.step_seconds
    }

    /// When the part of a step begins that is within the period, and its seconds.
    pub fn extent_of(&self, step: usize) -> (i64, u64) {
        let start = self.time_of(step).max(self.period.0);
        (start, self.time_of(step + 1).min(self.period.1).abs_diff(start))
    }

    /// Where the Unix time `at` lies, from 0 at the left to 1 at the right.
    pub fn across(&self, at: i64) -> f64 {
        let seconds = self.steps.saturating_sub(1).max(1) as i64 * self.step_seconds;
        (at - self.from) as f64 / seconds as f64
    }

    /// The step nearest to a place across the chart.
    pub fn step_at(&self, across: f64) -> usize {
        (across.clamp(0.0, 1.0) * self.steps.saturating_sub(1) as f64).round() as usize
    }

    /// At most six round times, on a clock that is `zone_offset` seconds ahead of UTC.
    pub fn ticks(&self, zone_offset: i64) -> Vec<Tick> {
        const DAY: i64 = 86_400;
        const INTERVALS: [i64; 16] = [
            1, 5, 10, 30, 60, 180, 300, 600, 1800, 3600, 7200, 14_400, 43_200, 86_400, 172_800,
            604_800,
        ];
        let span = self.steps as i64 * self.step_seconds;
        let interval = (INTERVALS.into_iter().find(|interval| span <= interval * 6))
            .unwrap_or((span / 6 / DAY + 1) * DAY);
        let detail = match interval {
            ..60 => Detail::Second,
            60..DAY => Detail::Minute,
            _ => Detail::Day,
        };
        let first = (self.from + zone_offset).div_euclid(interval) + 1;
        (first..first + 6)
            .map(|count| Tick { at: count * interval - zone_offset, detail, minor: count % 2 != 0 })
            // A label at the very edge would be cut off.
            .filter(|tick| (0.03..0.97).contains(&self.across(tick.at)))
            .collect()
    }

    /// SVG paths for a line and for the area under it. Both break at every gap.
    pub fn paths(&self, line: &PlotLine, top: f64) -> (String, String) {
        let points: Vec<Option<(f64, f64)>> = (0..self.steps)
            .map(|step| {
                let height = line.at(step)? / top;
                Some((self.across(self.time_of(step)) * SIDE, (1.0 - height) * SIDE))
            })
            .collect();
        let (mut stroke, mut area) = (String::new(), String::new());
        for run in points.split(Option::is_none) {
            let [Some((left, _)), ..] = run else { continue };
            let [.., Some((right, _))] = run else { continue };
            let mut through = String::new();
            for (x, y) in run.iter().flatten() {
                _ = write!(through, " {x:.1},{y:.0}");
            }
            // The empty last segment makes a lone point show as a dot.
            _ = write!(stroke, "M{through}h0");
            _ = write!(area, "M{left:.1},{SIDE}{through} {right:.1},{SIDE}z");
        }
        (stroke, area)
    }
}

fn round_up(value: f64) -> f64 {
    let magnitude = 10f64.powf(value.log10().floor());
    let multiples = [1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0];
    multiples.into_iter().find(|multiple| multiple * magnitude >= value).unwrap_or(10.0) * magnitude
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plot(unit: Unit, values: &[Option<u64>]) -> Plot {
        let samples: Vec<_> = values.iter().map(|value| Some(ChartSample((*value)?, 1))).collect();
        let (label, color, sum) = (String::new(), Color::Accent, ChartSample::sum(&samples));
        let lines = vec![PlotLine { label, color, samples, latest: None, sum, earlier: false }];
        Plot { from: 1000, step_seconds: 1, steps: values.len(), unit, lines, period: (0, 0) }
    }

    #[test]
    fn a_gap_breaks_the_line() {
        let plot = plot(Unit::PerSecond, &[Some(0), Some(4), None, None, Some(2)]);
        let (stroke, area) = plot.paths(&plot.lines[0], plot.top());
        assert_eq!(stroke, "M 0.0,1000 250.0,0h0M 1000.0,500h0");
        assert_eq!(area.matches('z').count(), 2);
    }

    #[test]
    fn nothing_measured_draws_nothing() {
        let plot = plot(Unit::PerSecond, &[None, None]);
        assert_eq!(plot.paths(&plot.lines[0], plot.top()), (String::new(), String::new()));
        assert_eq!((plot.peak(), plot.summary(&plot.lines[0])), (None, None));
    }

    #[test]
    fn the_axis_ends_on_a_round_value_at_or_above_the_peak() {
        for (unit, peak, label) in [
            (Unit::PerSecond, 0, "1/s"),
            (Unit::PerSecond, 1130, "1.2k/s"),
            (Unit::Count, 5, "8"),
            (Unit::Bytes, 50 << 20, "64 MB"),
        ] {
            let plot = plot(unit, &[Some(peak)]);
            assert_eq!(plot.axis_label(plot.top()), label);
        }
    }

    #[test]
    fn coarsening_keeps_the_sum_and_the_gaps() {
        let fine = plot(Unit::PerSecond, &[Some(1), Some(2), None, None, None, Some(4)]);
        let expected = [Some(ChartSample(3, 2)), None, Some(ChartSample(4, 1))];
        assert_eq!(fine.coarsened(2).lines[0].samples, expected);
    }

    #[test]
    fn ticks_fall_on_round_local_times() {
        let day = Plot { from: 0, step_seconds: 300, steps: 288, ..Plot::default() };
        let india = 19_800;
        let clock = |tick: &Tick| format::clock(tick.at + india, tick.detail);
        let times: Vec<_> = day.ticks(india).iter().map(clock).collect();
        assert_eq!(times, ["08:00", "12:00", "16:00", "20:00", "00:00", "04:00"]);
    }
}
