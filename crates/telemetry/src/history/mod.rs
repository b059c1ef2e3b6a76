//! Writes gateways' reports to the history, rolls it up, and reads it back.

pub(crate) mod cached_names;
pub mod export;
pub mod hosts;
mod points;
pub(crate) mod recent;
pub(crate) mod reports;
pub(crate) mod retention;
pub mod series;
pub(crate) mod totals;
