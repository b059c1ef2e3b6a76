//! The flags that say how long samples are kept.

use std::time::Duration;

use clap::{Args, value_parser};
use memdeck_control::Retention;
use memdeck_model::stats::Range;

#[derive(Args)]
#[command(next_help_heading = "History")]
pub struct HistoryArguments {
    /// How long samples by the second are kept, from 5m to 1d [default: 1h]
    #[arg(long, env = "MEMDECK_KEEP_SECONDS", value_name = "TIME")]
    #[arg(value_parser = |text: &str| time(text, "5m", "1d"))]
    keep_seconds: Option<Duration>,

    /// How long samples by the minute are kept, from 1h to 400d [default: 14d]
    #[arg(long, env = "MEMDECK_KEEP_MINUTES", value_name = "TIME")]
    #[arg(value_parser = |text: &str| time(text, "1h", "400d"))]
    keep_minutes: Option<Duration>,

    /// How long samples by the hour are kept, from 1d to 400d [default: 400d]
    #[arg(long, env = "MEMDECK_KEEP_HOURS", value_name = "TIME")]
    #[arg(value_parser = |text: &str| time(text, "1d", "400d"))]
    keep_hours: Option<Duration>,

    /// Keep 1 to 400 days by the minute and nothing older, unless a --keep flag says otherwise
    #[arg(long, env = "MEMDECK_HISTORY_DAYS", value_name = "DAYS")]
    #[arg(value_parser = value_parser!(u32).range(1..=400))]
    history_days: Option<u32>,
}

impl HistoryArguments {
    pub fn retention(&self) -> Retention {
        let days = self.history_days.map(|days| Duration::from_hours(24) * days);
        let usual = Retention::default();
        Retention {
            seconds: self.keep_seconds.unwrap_or(usual.seconds),
            minutes: self.keep_minutes.or(days).unwrap_or(usual.minutes),
            hours: self.keep_hours.or(days).unwrap_or(usual.hours),
        }
    }
}

fn time(text: &str, least: &str, most: &str) -> Result<Duration, String> {
    let seconds = |text: &str| text.parse().map(Range::seconds);
    let allowed = seconds(least)?..=seconds(most)?;
    (seconds(text).ok().filter(|given| allowed.contains(given)))
        .map(|given| Duration::from_secs(given.into()))
        .ok_or_else(|| format!("write a time from {least} to {most}, with the unit m, h or d"))
}
