//! Every change of a cluster's membership, operations and slot maps, as a method of [`ClusterState`].
//!
//! The caller reads the state, calls a method, and stores the difference in one transaction.

mod failover;
mod fencing;
mod health;
mod maintenance;
mod requests;
mod state;
mod steps;
#[cfg(test)]
pub(crate) mod tests;

pub use state::{ClusterChanges, ClusterEvent, ClusterState, Commit, JournalEntry};
pub use steps::{CopyOutcome, NextStep, OperationTransition, StepInputs, next_step};
pub(crate) use steps::{waiting_for_down_member, waiting_for_gateways};
