//! Analytics: collecting samples from nodes and gateways, storing them, and reading them back.

pub(crate) mod collector;
pub mod export;
mod figures;
pub(crate) mod history;
mod points;
mod reports;
mod retention;
mod samples;
pub mod series;
