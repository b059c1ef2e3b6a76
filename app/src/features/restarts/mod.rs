//! Restarts of managed nodes: asking for one, its plan and its progress, for any page.

mod actions;
mod dialogs;
mod steps;

pub use dialogs::{change_memory, change_settings, restart, rolling_button};
pub use steps::progress;
