//! The history of samples, by the second, the minute and the hour.

pub mod activity;
pub mod cached_names;
pub mod levels;
mod reader;
pub mod removed_nodes;
pub mod rollup;
pub mod subjects;
pub mod sums;
pub mod tenant_usage;
pub mod tiers;
mod writer;

pub use self::{
    levels::Level,
    reader::{HistoryReader, SampleFilter},
    sums::{Figure, SampleKey, SampleKind, Sums},
    tiers::Retention,
    writer::HistoryWriter,
};
