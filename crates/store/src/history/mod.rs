//! The history of samples, by the second, the minute and the hour.

pub mod activity;
pub mod cached_names;
pub mod levels;
pub mod reader;
pub mod removed_nodes;
pub mod rollup;
pub mod subjects;
pub mod sums;
pub mod tiers;
pub mod writer;
