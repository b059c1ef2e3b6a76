//! The three tables of samples, and which of them answers for which time. Times are Unix seconds.

use std::{ops::Range, time::Duration};

use chrono::{DateTime, Utc};

use crate::{Db, Result, sql};

/// The end of time, as far as samples go.
pub const LAST_TIME: i64 = 1 << 33;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tier {
    Seconds,
    Minutes,
    Hours,
}

impl Tier {
    /// Finest first.
    pub const ALL: [Self; 3] = [Self::Seconds, Self::Minutes, Self::Hours];

    pub fn table(self) -> &'static str {
        match self {
            Self::Seconds => "samples_by_second",
            Self::Minutes => "samples_by_minute",
            Self::Hours => "samples_by_hour",
        }
    }

    pub fn step(self) -> i64 {
        match self {
            Self::Seconds => 1,
            Self::Minutes => 60,
            Self::Hours => 3600,
        }
    }

    pub fn finer(self) -> Option<Self> {
        Self::ALL.get((self as usize).checked_sub(1)?).copied()
    }

    pub fn coarser(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    /// The coarsest that can fill steps of this length.
    pub fn for_step(step: i64) -> Self {
        Self::ALL.into_iter().rfind(|tier| step % tier.step() == 0).unwrap_or(Self::Seconds)
    }
}

pub fn floor(at: i64, step: i64) -> i64 {
    at - at.rem_euclid(step)
}

pub fn ceiling(at: i64, step: i64) -> i64 {
    floor(at + step - 1, step)
}

pub fn time(at: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(at, 0).unwrap_or_default()
}

/// A stretch of time in one table.
pub type TierSpan = (Tier, Range<i64>);

/// How far the roll-ups have come.
#[derive(Clone, Copy)]
pub struct RollupMarks {
    minutes: i64,
    hours: i64,
}

impl RollupMarks {
    pub async fn read(db: &mut Db) -> Result<Self> {
        let (minutes, hours): (DateTime<Utc>, DateTime<Utc>) =
            sql!("select minutes, hours from rolled_up").one(db).await?;
        Ok(Self { minutes: minutes.timestamp(), hours: hours.timestamp() })
    }

    pub async fn advance(db: &mut Db, tier: Tier, to: i64) -> Result<()> {
        let query = match tier {
            Tier::Seconds => return Ok(()),
            Tier::Minutes => sql!("update rolled_up set minutes = $1", time(to)),
            Tier::Hours => sql!("update rolled_up set hours = $1", time(to)),
        };
        query.execute(db).await
    }

    /// `tier` has every sample from before this, and none from later.
    pub fn end_of(self, tier: Tier) -> i64 {
        match tier {
            Tier::Seconds => i64::MAX,
            Tier::Minutes => self.minutes,
            Tier::Hours => self.hours,
        }
    }

    /// Covers `times` exactly once, with as much as can be from `coarsest`.
    pub fn spans(self, coarsest: Tier, times: Range<i64>) -> Vec<TierSpan> {
        if times.is_empty() {
            return Vec::new();
        }
        let Some(finer) = coarsest.finer() else { return vec![(coarsest, times)] };
        let step = coarsest.step();
        let whole = ceiling(times.start, step)..floor(times.end, step).min(self.end_of(coarsest));
        if whole.is_empty() {
            return self.spans(finer, times);
        }
        let (before, after) = (times.start..whole.start, whole.end..times.end);
        [self.spans(finer, before), vec![(coarsest, whole)], self.spans(finer, after)].concat()
    }
}

/// How long samples are kept, by their step. None is kept longer than a coarser one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retention {
    pub seconds: Duration,
    pub minutes: Duration,
    pub hours: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        let [seconds, minutes, hours] = [1, 14 * 24, 400 * 24].map(Duration::from_hours);
        Self { seconds, minutes, hours }
    }
}

impl Retention {
    /// The oldest time that is read from `tier`. It is a coarser step more than was asked for, so
    /// that a chart of just that range can still be drawn from it.
    pub fn shown_from(self, tier: Tier, now: i64) -> i64 {
        let kept = [self.seconds, self.minutes, self.hours].into_iter().skip(tier as usize).min();
        let start = now - kept.unwrap_or_default().as_secs().min(u32::MAX.into()) as i64;
        tier.coarser().map_or(floor(start, tier.step()), |coarser| start - coarser.step())
    }

    /// The oldest time that `tier` must hold: what is shown, in whole steps, or not yet rolled up.
    pub fn start_of(self, tier: Tier, marks: RollupMarks, now: i64) -> i64 {
        let shown = self.shown_from(tier, now);
        tier.coarser()
            .map_or(shown, |coarser| floor(shown, coarser.step()).min(marks.end_of(coarser)))
    }
}

#[cfg(test)]
mod tests {
    use super::{Tier::*, *};

    #[test]
    fn edges_and_what_is_not_rolled_up_come_from_finer_tables() {
        let marks = RollupMarks { minutes: 7320, hours: 7200 };
        let rising = [(Seconds, 30..60), (Minutes, 60..3600), (Hours, 3600..7200)];
        let falling = [(Minutes, 7200..7320), (Seconds, 7320..20_000)];
        assert_eq!(marks.spans(Hours, 30..20_000), [&rising[..], &falling].concat());
        assert_eq!(marks.spans(Minutes, 0..7200), [(Minutes, 0..7200)]);
        assert_eq!(marks.spans(Hours, 61..119), [(Seconds, 61..119)]);
    }
}
