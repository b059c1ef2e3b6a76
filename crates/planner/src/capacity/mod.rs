//! Capacity planning: how a cluster's memory grows, when it is full, and what a node would change.

pub mod growth;
pub mod month;
pub mod resize;
pub mod trend;
