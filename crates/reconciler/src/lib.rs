//! Named, supervised tasks that bring each cluster to its wanted state. Each wakes, reads what is
//! stored, and takes one idempotent step, so the next run is the retry. None knows of users.

pub mod admission;
mod bucket_driver;
pub mod catalogs;
pub mod dns;
mod driver;
mod driver_tasks;
pub mod edit;
pub mod fences;
pub mod forecast;
mod health;
mod key_work;
pub mod loans;
pub mod losses;
mod mover;
pub mod node_changes;
mod node_flushes;
pub mod node_starts;
pub mod pending_starts;
mod publisher;
pub mod rebalance;
pub mod restart_driver;
pub mod sweeper;
mod tasks;
pub mod upkeep;

pub use self::{publisher::Publisher, tasks::Reconciler};
