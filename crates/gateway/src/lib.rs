//! The runtime of Memdeck's data path: the sockets, threads and clocks around the engines of
//! `memdeck_gateway_core`, which make every decision.
//!
//! Each `worker` thread runs one engine. The loops in `control` run on the caller's runtime: they
//! follow the control server's snapshots, and carry the engines' calls and reports to it.

mod acceptor;
mod admin;
mod config;
mod control;
mod dial;
mod embedded;
mod follow;
mod gateway;
mod handover;
mod in_process;
mod io_choice;
mod lease;
mod listener_table;
mod listeners;
#[cfg(not(target_os = "linux"))]
mod no_ring;
mod pings;
mod pool;
mod restarts;
#[cfg(target_os = "linux")]
mod ring;
mod ring_clients;
mod ring_ops;
mod ring_socket;
mod snapshot_file;
mod socket;
mod socket_dir;
mod status;
mod supervisor;
mod tls;
mod usage_file;
mod worker;

pub use memdeck_gateway_core::messages::GatewayLimits;

pub use self::{
    config::{GatewayConfig, GatewayStartError, HandoverConfig, SocketDirConfig, TlsFiles},
    control::{CallResult, ControlApi, HttpCallFailure, HttpControl, write_update},
    embedded::{LeasedEngine, RoutingClient},
    gateway::GatewayServer,
    handover::{Predecessor, TlsRelays},
    in_process::InProcessConnector,
    io_choice::IoChoice,
    lease::ClientLease,
    tls::ServerCertificate,
};
