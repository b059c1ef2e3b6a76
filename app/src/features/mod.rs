//! The pages, in a folder for each feature. Its `mod.rs` gives its routes, `data.rs` what the server
//! loads for them and `actions.rs` its server functions. The other files draw.
//!
//! A feature may show a view of another, but never in both directions.

pub mod access;
pub mod alerts;
pub mod analytics;
pub mod applications;
pub mod buckets;
pub mod capacity;
pub mod cluster;
pub mod events;
pub mod findings;
pub mod gateways;
pub mod hosts;
pub mod keys;
pub mod memory;
pub mod misses;
pub mod nodes;
pub mod operations;
pub mod overview;
mod prelude;
pub mod rebalance;
pub mod restarts;
pub mod system;
pub mod tenants;
