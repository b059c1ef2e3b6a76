//! Analytics: collecting samples from nodes and gateways, storing them, and reading them back.

mod activity;
mod collector;
mod reports;
mod retention;
mod samples;
mod series;

pub(crate) use activity::RecentTraffic;
pub(crate) use collector::{Answer, Collector, Sighting};
pub use retention::Retention;

/// How long samples by the second are kept. Longer ranges are drawn from minutes.
pub(crate) const SECONDS_KEPT: std::time::Duration = std::time::Duration::from_secs(2 * 3600);

/// A count as Postgres stores it. The cap is far above any real figure, and keeps the sums of
/// whatever a peer claims within a `bigint`.
pub(crate) fn storable(count: u64) -> i64 {
    count.min(1 << 46) as i64
}
