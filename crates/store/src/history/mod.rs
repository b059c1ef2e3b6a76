//! The history of samples, by the second, the minute and the hour.

pub mod activity;
pub mod levels;
pub mod reader;
pub mod removed_nodes;
pub mod sums;
pub mod tiers;
pub mod writer;
