//! Talks to memcached nodes for the control server: probes, stats, key dumps and batches of syncs.
//! It knows nothing of Postgres.

pub mod admin;
pub mod batch;
pub mod board;
pub mod catalog;
pub mod diagnosis;
pub mod dump;
pub mod error;
pub mod evictions;
mod features;
pub mod meter;
pub mod mirror;
pub mod old_keys;
pub mod pipeline;
pub mod probe;
pub mod rate_limit;
pub mod slabs;
pub mod spool;
pub mod stats;
pub mod swept_keys;
