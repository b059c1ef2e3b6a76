//! Reads the history back as series.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use chrono::{DateTime, Utc};
use memdeck_model::stats::{Point, Series, Window};
use memdeck_store::{
    Result, Store,
    history::{
        Figure, HistoryReader, Level, Retention, SampleFilter, SampleKind, Sums,
        tiers::{LAST_TIME, Tier, ceiling, floor, time},
    },
};

use super::points;

/// After this many seconds, a node that has given no figures for a second is not just slow.
const OVERDUE: i64 = 3;

/// Reads a window, cut into steps. The first and the last may be parts of one.
pub struct SeriesReader {
    pub view: HistoryReader,
    length: i64,
    from: i64,
    to: i64,
    /// What must be read.
    wanted: Range<i64>,
    now: i64,
}

impl SeriesReader {
    /// The step suits the range, unless samples that fine are no longer kept. An end of the window
    /// that falls within the finest sample kept of its time moves out to take all of that in.
    pub async fn open(store: &Store, window: Window, retention: Retention) -> Result<Self> {
        let (view, now) = (HistoryReader::open(store).await?, Utc::now().timestamp());
        let finest = |at: i64| {
            let kept = Tier::ALL.into_iter().find(|tier| at >= retention.shown_from(*tier, now));
            kept.unwrap_or(Tier::Hours).step()
        };
        let until = window.until.map(|until| until.timestamp().clamp(0, LAST_TIME));
        let start = until.unwrap_or(now) - i64::from(window.range.seconds());
        let length = finest(start).max(window.range.step_seconds().into());
        let (from, to) = match until {
            Some(until) => (floor(start, finest(start)), ceiling(until, finest(until))),
            // A live page gets its first step anew only as each minute begins.
            None => (floor(start, finest(start).max(length.min(Tier::Minutes.step()))), now),
        };
        let first = window.since.map_or(from, |since| floor(since.timestamp().min(to), length));
        let wanted = first.max(from).max(retention.shown_from(Tier::Hours, now))..to;
        Ok(Self { view, length, from, to, wanted, now })
    }

    /// Adds the subjects together.
    async fn read_as_one(&mut self, whose: SampleFilter<'_>) -> Result<BTreeMap<i64, Sums>> {
        let mut steps: BTreeMap<i64, Sums> = BTreeMap::new();
        for (key, sums) in self.view.steps(whose, self.wanted.clone(), self.length).await? {
            *steps.entry(key.at).or_default() += &sums;
        }
        Ok(steps)
    }

    fn series(&self, mut points: Vec<Point>) -> Series {
        let (from, to) = (time(self.from), time(self.to));
        points.iter_mut().take(1).for_each(|first| first.at = first.at.max(from));
        Series { step_seconds: self.length as u32, from, to, points }
    }

    /// A series for each of these nodes or clusters, in their order. Each has all the ids it has had.
    pub async fn of_servers(&mut self, kind: SampleKind, ids: &[Vec<i64>]) -> Result<Vec<Series>> {
        let reported = self.read_as_one(SampleFilter::GATEWAYS).await?;
        let mut by_id: HashMap<i64, Vec<(i64, Sums)>> = HashMap::new();
        let whose = SampleFilter::These(kind, &ids.concat());
        for (key, sums) in self.view.steps(whose, self.wanted.clone(), self.length).await? {
            if sums.get(Figure::Seconds).is_some() || key.at + OVERDUE <= self.now {
                by_id.entry(key.subject).or_default().push((key.at, sums));
            }
        }
        let series = |ids: &Vec<i64>| {
            let mut steps: BTreeMap<i64, Sums> = BTreeMap::new();
            for (at, sums) in ids.iter().filter_map(|id| by_id.get(id)).flatten() {
                *steps.entry(*at).or_default() += sums;
            }
            let mut steps: Vec<(i64, Sums)> = steps.into_iter().collect();
            points::take_off_own(&mut steps);
            let point = |(at, sums)| points::of_server(kind, at, &sums, reported.get(&at));
            self.series(steps.into_iter().filter_map(point).collect())
        };
        Ok(ids.iter().map(series).collect())
    }

    /// One series for these subjects together. Before `created`, only steps with traffic count:
    /// a gateway's clock may be a little behind, and an application may have had other buckets.
    pub async fn of_buckets(
        &mut self,
        kind: SampleKind,
        ids: &[i64],
        created: DateTime<Utc>,
    ) -> Result<Series> {
        let whose = SampleFilter::These(kind, ids);
        let reported = self.read_as_one(SampleFilter::GATEWAYS).await?;
        let mut steps = self.read_as_one(whose).await?;
        let mut level = Level::present(self.view.db(), kind, ids).await?;
        let later = self.view.totals(whose, self.wanted.end..LAST_TIME).await?;
        later.values().for_each(|sums| level.undo(sums));

        let (mut points, idle) = (Vec::new(), Sums::default());
        for (at, reported) in reported.iter().rev() {
            steps.split_off(&(at + 1)).values().for_each(|sums| level.undo(sums));
            let end = (at + self.length).min(self.to);
            let sums = steps.get(at).or((end > created.timestamp()).then_some(&idle));
            let known = (end > level.known_from).then_some(level);
            points.extend(sums.and_then(|sums| points::of_buckets(*at, sums, reported, known)));
        }
        points.reverse();
        Ok(self.series(points))
    }
}
