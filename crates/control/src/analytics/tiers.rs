//! The three tables of samples, and which of them answers for which time. Times are Unix seconds.

use std::ops::Range;

use chrono::{DateTime, Utc};
use sqlx::PgConnection;

use crate::{Result, store::OrProblem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Tier {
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

pub(super) fn floor(at: i64, step: i64) -> i64 {
    at - at.rem_euclid(step)
}

pub(super) fn ceiling(at: i64, step: i64) -> i64 {
    floor(at + step - 1, step)
}

pub(super) fn time(at: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(at, 0).unwrap_or_default()
}

/// A stretch of time in one table.
pub(super) type Span = (Tier, Range<i64>);

/// How far the roll-ups have come.
#[derive(Clone, Copy)]
pub(super) struct Marks {
    minutes: i64,
    hours: i64,
}

impl Marks {
    pub async fn read(db: &mut PgConnection) -> Result<Self> {
        let query = sqlx::query_as("select minutes, hours from rolled_up");
        let (minutes, hours): (DateTime<Utc>, DateTime<Utc>) =
            query.fetch_one(db).await.or_problem()?;
        Ok(Self { minutes: minutes.timestamp(), hours: hours.timestamp() })
    }

    pub async fn advance(db: &mut PgConnection, tier: Tier, to: i64) -> Result<()> {
        let query = sqlx::query(match tier {
            Tier::Seconds => return Ok(()),
            Tier::Minutes => "update rolled_up set minutes = $1",
            Tier::Hours => "update rolled_up set hours = $1",
        });
        query.bind(time(to)).execute(db).await.map(drop).or_problem()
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
    pub fn spans(self, coarsest: Tier, times: Range<i64>) -> Vec<Span> {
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

#[cfg(test)]
mod tests {
    use super::{Tier::*, *};

    #[test]
    fn edges_and_what_is_not_rolled_up_come_from_finer_tables() {
        let marks = Marks { minutes: 7320, hours: 7200 };
        assert_eq!(
            marks.spans(Hours, 30..20_000),
            [
                (Seconds, 30..60),
                (Minutes, 60..3600),
                (Hours, 3600..7200),
                (Minutes, 7200..7320),
                (Seconds, 7320..20_000)
            ]
        );
        assert_eq!(marks.spans(Minutes, 0..7200), [(Minutes, 0..7200)]);
        assert_eq!(marks.spans(Hours, 61..119), [(Seconds, 61..119)]);
    }
}
