//! What a change would do to the keys that a cluster holds.

pub mod fates;
pub mod findings;
pub mod resilience;
pub mod slabs;
