//! Gateways between real clients and real memcached nodes, with a console that the tests steer.
#![allow(clippy::unwrap_used)]

mod admin;
#[cfg(target_os = "linux")]
mod backends;
mod binary;
mod bucket_limits;
mod clients;
mod clocks;
mod coalescing;
mod copies;
mod differential;
mod fallback;
mod feed;
mod fences;
mod floods;
mod flush;
mod holds;
mod isolation;
mod large_values;
mod limits;
mod login;
mod memory;
mod meta;
mod moves;
mod nodes;
mod observing;
mod ports;
mod reports;
mod restarts;
mod rig;
mod snapshots;
mod sockets;
mod stats;
mod stopping;
mod takeover;
mod text;
mod tls;
