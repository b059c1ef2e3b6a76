//! Calendar months in UTC, and how much of one was measured.

use std::{fmt, iter::successors, ops::Range};

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveTime, Utc};
use memdeck_model::{format::duration, problem::Problem};

/// The most months that are offered.
const MAX_LISTED: usize = 120;

/// By its first day. It is written `2026-12`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct CalendarMonth(NaiveDate);

impl CalendarMonth {
    pub fn of(at: DateTime<Utc>) -> Self {
        Self(at.date_naive().with_day(1).unwrap_or_default())
    }

    /// Refuses a month that has not begun at `now`.
    pub fn parse(text: &str, now: DateTime<Utc>) -> Result<Self, Problem> {
        let first: Option<NaiveDate> = format!("{text}-01").parse().ok();
        let month =
            first.map(Self).filter(|month| month.0.year() >= 0 && month.to_string() == text);
        let message: String = match month {
            Some(month) if month <= Self::of(now) => return Ok(month),
            Some(month) => format!("The month {month} has not begun."),
            None => format!("Write a month as {}.", Self::of(now)),
        };
        Err(Problem::invalid("month", message))
    }

    /// In Unix seconds.
    pub fn times(self) -> Range<i64> {
        let start = |day: NaiveDate| day.and_time(NaiveTime::MIN).and_utc().timestamp();
        start(self.0)..start(self.0.checked_add_months(Months::new(1)).unwrap_or(self.0))
    }

    /// This one, and those before it that end after the Unix time `oldest`.
    pub fn back_to(self, oldest: i64) -> Vec<String> {
        let before = |month: &Self| {
            let before = month.0.checked_sub_months(Months::new(1)).map(Self);
            before.filter(|before| before.times().end > oldest)
        };
        successors(Some(self), before).take(MAX_LISTED).map(|month| month.to_string()).collect()
    }

    /// Says what figures cover, if history is kept from `kept_from` and `measured` seconds have any.
    pub fn coverage(self, now: i64, kept_from: i64, measured: u64) -> String {
        let Range { start, end } = self.times();
        let (to, from) = (end.min(now), start.max(kept_from));
        if kept_from >= end {
            return format!("The history of {self} is no longer kept.");
        } else if measured == 0 {
            return format!("Nothing was measured in {self}.");
        }
        let mut words: String = match now < end {
            true => format!("{self} is still running, so these are its figures so far."),
            false => format!("{self} has ended."),
        };
        if from > start {
            let lost: String = duration(from.abs_diff(start));
            words += &format!(" Its first {lost} are no longer kept, and are left out.");
        }
        words += &match to.abs_diff(from).saturating_sub(measured) {
            // The last reports are on their way.
            missing if missing == 0 || (missing < 5 && now < end) => {
                format!(" All of {} was measured.", duration(measured))
            }
            missing => format!(
                " {} was measured. For the other {} no gateway reported, so no traffic is counted, \
                 and memory counts as it last was.",
                duration(measured),
                duration(missing)
            ),
        };
        words
    }
}

impl fmt::Display for CalendarMonth {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:04}-{:02}", self.0.year(), self.0.month())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    fn month(text: &str) -> Result<CalendarMonth, Problem> {
        CalendarMonth::parse(text, "2028-03-10T00:00:00Z".parse().unwrap())
    }

    #[test]
    fn only_a_month_that_has_begun_is_read() {
        let leap = month("2028-02").unwrap();
        assert_eq!(leap.times().count() as i64, 29 * DAY);
        assert_eq!(month("2027-12").unwrap().times().end, month("2028-01").unwrap().times().start);
        assert_eq!(leap.back_to(leap.times().start - 31 * DAY), ["2028-02", "2028-01"]);
        for bad in
            ["", "2028", "2028-2", "2028-13", "2028-02-01", " 2028-02", "-001-01", "2028-04", "é"]
        {
            assert!(month(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn what_is_missing_of_a_month_is_said() {
        let month = month("2028-02").unwrap();
        let Range { start, end } = month.times();
        for (now, kept_from, days, words) in [
            (end, 0, 29, "has ended. All of 29 d was measured."),
            (start + 2 * DAY, 0, 2, "is still running"),
            (end, 0, 20, "20 d was measured. For the other 9 d"),
            (
                end,
                start + 9 * DAY,
                20,
                "first 9 d are no longer kept, and are left out. All of 20 d",
            ),
            (end + DAY, end, 0, "is no longer kept"),
            (end, 0, 0, "Nothing was measured"),
        ] {
            let summary = month.coverage(now, kept_from, days * DAY as u64);
            assert!(summary.contains(words), "{summary}");
        }
    }
}
