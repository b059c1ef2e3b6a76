//! Runs gateways, the snapshot protocol, the mover, failover and buckets' moves together in one
//! process, while it delays, cuts, pauses and restarts them. The history checker judges what
//! the clients saw.
//!
//! Every decision is made by the shipped code. The modules here stand in for memcached, Postgres,
//! the network and the clock, and for the loops that wait on those. One seed replays a whole run.

mod bucket_operator;
mod cluster;
mod control;
mod direct;
mod exemptions;
mod faults;
mod gateway;
mod judge;
mod memcached;
mod operator;
mod plan;
mod scenario;
mod workload;
mod world;

pub use memcached::MemcachedModel;
pub use plan::Scenario;
pub use scenario::{RunReport, run_seed};
