//! Decides what should happen to a cluster: pure functions of state and time, with no I/O and no clock.

pub mod bucket;
pub mod capacity;
pub mod cluster;
pub mod drift;
pub mod fences;
pub mod forecast;
pub mod health;
pub mod host_memory;
pub mod host_room;
pub mod hosted;
pub mod layout;
pub mod limitations;
pub mod losses;
pub mod node;
pub mod operation;
pub mod placement;
pub mod requirements;
pub mod restart;
pub mod restart_order;
pub mod sample;
pub mod sharing;
pub mod sweep;
pub mod topology;
pub mod verdict;
