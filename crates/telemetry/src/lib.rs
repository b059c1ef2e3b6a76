//! Sampling, history, insight, alerts and metrics, on connections to Postgres of their own. It
//! reads the routing, and never changes it.

pub mod alerts;
mod backlog;
mod collector;
pub mod direct_traffic;
pub mod findings;
pub mod history;
mod hosts;
pub mod insight;
pub mod metrics;
pub mod monitor;
pub mod spreadsheet;
mod tasks;

pub use self::tasks::Telemetry;
