//! Runs gateways, the snapshot protocol, the mover, failover, buckets' moves and nodes' restarts
//! together in one process, while it delays, cuts, pauses and kills them. The history checker judges
//! what the clients saw.
//!
//! Every decision is made by the shipped code. The modules here stand in for memcached, the agent,
//! Postgres, the network and the clock, and for the loops that wait on those. One seed replays a
//! whole run.

mod agent;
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
mod own_writes;
mod plan;
mod restart_operator;
mod scenario;
mod workload;
mod world;

pub use memcached::MemcachedModel;
pub use plan::Scenario;
pub use scenario::{RunReport, run_seed};
