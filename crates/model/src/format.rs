//! Numbers and times in words: three significant digits, with units.

use chrono::{DateTime, Datelike};

/// What stands in for a figure that was not measured.
pub const UNKNOWN: &str = "–";

pub fn or_unknown<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| UNKNOWN.to_owned(), show)
}

fn three_digits(value: f64) -> String {
    let decimals = match value {
        _ if value.fract() == 0.0 || value >= 99.95 => 0,
        _ if value >= 9.995 => 1,
        _ if value >= 0.1 => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

fn scaled(mut value: f64, base: f64, units: &[&str]) -> String {
    let mut rank = 0;
    while value >= 999.5 && rank + 1 < units.len() {
        value /= base;
        rank += 1;
    }
    format!("{}{}", three_digits(value), units[rank])
}

pub fn number(value: f64) -> String {
    scaled(value, 1000.0, &["", "k", "M", "G", "T"])
}

pub fn count(value: u64) -> String {
    number(value as f64)
}

pub fn rate(per_second: f64) -> String {
    format!("{}/s", number(per_second))
}

/// In powers of 1024, as memcached counts its limit.
pub fn size(bytes: f64) -> String {
    scaled(bytes, 1024.0, &[" B", " KB", " MB", " GB", " TB", " PB"])
}

pub fn bytes(value: u64) -> String {
    size(value as f64)
}

pub fn megabytes(value: u64) -> String {
    scaled(value as f64, 1024.0, &[" MB", " GB", " TB", " PB"])
}

pub fn percent(ratio: f64) -> String {
    match ratio * 100.0 {
        percent if percent == 0.0 || percent >= 99.95 => format!("{percent:.0}%"),
        percent if percent >= 9.995 => format!("{percent:.1}%"),
        percent => format!("{percent:.2}%"),
    }
}

pub fn microseconds(value: u64) -> String {
    scaled(value as f64, 1000.0, &[" µs", " ms", " s"])
}

/// The two largest units of a length of time.
pub fn duration(seconds: u64) -> String {
    let pair = |large: u64, large_unit: &str, small: u64, small_unit: &str| match small {
        0 => format!("{large} {large_unit}"),
        _ => format!("{large} {large_unit} {small} {small_unit}"),
    };
    match seconds {
        ..60 => format!("{seconds} s"),
        60..3600 => format!("{} min", seconds / 60),
        3600..86_400 => pair(seconds / 3600, "h", seconds / 60 % 60, "min"),
        _ => pair(seconds / 86_400, "d", seconds / 3600 % 24, "h"),
    }
}

/// How long before `now` the time `then` was, both in Unix seconds.
pub fn ago(then: i64, now: i64) -> String {
    match now - then {
        ..5 => "just now".to_owned(),
        seconds => format!("{} ago", duration(seconds.unsigned_abs())),
    }
}

/// "1 node", "3 nodes".
pub fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// [`plural`] for a count that may be large: "1 key", "12.3k keys".
pub fn counted(value: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(value), if value == 1 { "" } else { "s" })
}

/// How much of a time to write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detail {
    Day,
    Minute,
    Second,
    DayAndMinute,
    DayAndSecond,
    Date,
    /// As an `<input>` for a date and time holds it.
    Input,
}

impl Detail {
    /// The day and the time, with the seconds if the Unix time `at` has any.
    pub fn to_show(at: i64) -> Self {
        if at % 60 == 0 { Self::DayAndMinute } else { Self::DayAndSecond }
    }
}

/// Writes `seconds` since 1970, which the caller has shifted into the wanted time zone.
pub fn clock(seconds: i64, detail: Detail) -> String {
    clock_seen_at(seconds, seconds, detail)
}

/// Like [`clock`], but a day has its year unless that is the year of `now`.
pub fn clock_seen_at(now: i64, seconds: i64, detail: Detail) -> String {
    let year = |at: i64| DateTime::from_timestamp(at, 0).map(|at| at.year());
    let dated = year(seconds) != year(now);
    let pattern = match detail {
        Detail::Day if dated => "%-d %b %Y",
        Detail::DayAndMinute if dated => "%-d %b %Y, %H:%M",
        Detail::DayAndSecond if dated => "%-d %b %Y, %H:%M:%S",
        Detail::Day => "%-d %b",
        Detail::Minute => "%H:%M",
        Detail::Second => "%H:%M:%S",
        Detail::DayAndMinute => "%-d %b, %H:%M",
        Detail::DayAndSecond => "%-d %b, %H:%M:%S",
        Detail::Date => "%-d %b %Y",
        Detail::Input => "%Y-%m-%dT%H:%M",
    };
    or_unknown(DateTime::from_timestamp(seconds, 0), |at| at.format(pattern).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_across_every_boundary() {
        for (value, text) in [
            (0.0, "0"),
            (0.004, "0.004"),
            (9.996, "10.0"),
            (99.96, "100"),
            (700.0, "700"),
            (999.6, "1.00k"),
            (12_345.0, "12.3k"),
            (2e6, "2M"),
        ] {
            assert_eq!(number(value), text);
        }
        assert_eq!([megabytes(64), megabytes(1536), bytes(1010)], ["64 MB", "1.50 GB", "0.99 KB"]);
        assert_eq!([percent(0.7), percent(1.0), percent(0.0123)], ["70.0%", "100%", "1.23%"]);
    }

    #[test]
    fn times_read_as_words() {
        assert_eq!([duration(59), duration(3600), duration(90_000)], ["59 s", "1 h", "1 d 1 h"]);
        assert_eq!([ago(100, 98), ago(100, 230)], ["just now", "2 min ago"]);
        assert_eq!(clock(86_400 + 3723, Detail::DayAndSecond), "2 Jan, 01:02:03");
        assert_eq!(clock_seen_at(400 * 86_400, 3723, Detail::DayAndMinute), "1 Jan 1970, 01:02");
    }
}
