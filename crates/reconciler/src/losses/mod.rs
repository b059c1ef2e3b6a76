//! Finds the keys that a change has lost.

pub(crate) mod moves;
pub mod sample;
pub mod slots;
