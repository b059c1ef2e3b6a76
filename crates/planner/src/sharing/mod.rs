//! Decides where a cluster's memory earns most hits: as loans, or as other quotas.

mod allocation;
pub mod capacity;
pub mod curve;
pub mod loans;
pub mod pages;
pub mod proposal;
#[cfg(test)]
mod tests;
