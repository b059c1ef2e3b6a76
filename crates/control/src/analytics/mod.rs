//! Analytics: collecting samples from nodes and gateways, storing them, and reading them back.

mod activity;
mod collector;
mod export;
mod figures;
mod levels;
mod points;
mod reader;
mod removed_nodes;
mod reports;
mod retention;
mod samples;
mod series;
mod sums;
mod tiers;
mod totals;
mod writer;

pub(crate) use activity::RecentTraffic;
pub(crate) use collector::Collector;
pub use export::series_as_csv;
pub(crate) use levels::Evicted;
pub(crate) use memdeck_node_io::board::{NodeReport as Answer, ProbeResult as Sighting};
pub(crate) use removed_nodes::keep_history_of;
pub use retention::Retention;
pub(crate) use sums::{Figure, Sums};
pub(crate) use totals::Counted;

/// A count as Postgres stores it. The cap is far above any real figure, and keeps the sums of
/// whatever a peer claims within a `bigint`.
pub(crate) fn storable(count: u64) -> i64 {
    count.min(1 << 46) as i64
}
