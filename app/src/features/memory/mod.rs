//! Whose the memory is, as sweeps count it, and what stands in the way of quotas.

mod data;
mod views;

pub use data::MemoryData;
pub use views::{columns, figures, fill, loan, overfull, split, warnings};
