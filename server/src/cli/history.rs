//! The flags that say how long samples are kept.

use clap::{Args, value_parser};
use memdeck_control::Retention;

#[derive(Args)]
#[command(next_help_heading = "History")]
pub struct HistoryArguments {
    /// How long the charts' history is kept
    #[arg(long, env = "MEMDECK_HISTORY_DAYS", default_value_t = 30, value_name = "DAYS")]
    #[arg(value_parser = value_parser!(u32).range(1..=400))]
    pub history_days: u32,
}

impl HistoryArguments {
    pub fn retention(&self) -> Retention {
        Retention { days: self.history_days }
    }
}
