//! The flags that say which time is wanted.

use chrono::{DateTime, Utc};
use clap::Args;
use memdeck_model::stats::Range;
use serde_json::json;

use crate::{print, session::with_query};

#[derive(Args)]
pub struct PeriodFlags {
    /// How far back: 90s, 5m, 6h or 7d
    #[arg(long, default_value = "5m")]
    range: Range,
    /// The start, in place of --range, such as 2026-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", conflicts_with = "range")]
    since: Option<DateTime<Utc>>,
    /// The end. By default now
    #[arg(long, value_name = "TIME")]
    until: Option<DateTime<Utc>>,
    /// Move all of it back: 1d for yesterday, 7d for last week
    #[arg(long, value_name = "RANGE")]
    ago: Option<Range>,
}

impl PeriodFlags {
    pub(crate) fn add_to(&self, path: &str) -> String {
        let Self { range, since, until, ago } = self;
        let range: Option<&Range> = since.is_none().then_some(range);
        with_query(path, json!({"range": range, "from": since, "to": until, "ago": ago}))
    }
}

#[derive(Args)]
pub struct MomentFlags {
    /// A past time, such as 2026-01-31T12:00:00Z. By default now
    #[arg(long, value_name = "TIME")]
    at: Option<DateTime<Utc>>,
    /// So long before that: 90s, 5m, 6h or 7d
    #[arg(long, value_name = "RANGE")]
    ago: Option<Range>,
}

impl MomentFlags {
    pub(crate) fn add_to(&self, path: &str) -> String {
        with_query(path, json!({"to": self.at, "ago": self.ago}))
    }

    /// Says which time an answer is `of`, if another than now was asked for.
    pub(crate) fn note_answer(&self, of: Option<DateTime<Utc>>) {
        if let Some(of) = of.filter(|_| self.is_given()) {
            print::note(&format!("As of {}.", print::time(of)));
        }
    }

    /// Says why an answer is of no time. `cause` is why there is none of now.
    pub(crate) fn note_unmeasured(&self, cause: &str) {
        let cause: &str = if self.is_given() { "nothing is stored of that time" } else { cause };
        print::note(&format!("Not measured: {cause}."));
    }

    fn is_given(&self) -> bool {
        self.at.is_some() || self.ago.is_some()
    }
}

pub(crate) fn note_period(from: DateTime<Utc>, to: DateTime<Utc>) {
    print::note(&format!("From {} to {}.", print::time(from), print::time(to)));
}
