//! Decides what should happen to a cluster: pure functions of state and time, with no I/O and no clock.

pub mod forecast;
pub mod layout;
pub mod placement;
pub mod requirements;
pub mod sweep;
pub mod verdict;
