//! A standalone gateway: the shipped engines, follower and queues, with the simulated network in
//! place of the runtime's sockets and threads.

mod calls;
mod dial;
mod follow;
mod host;
mod process;
mod thread;

pub use host::GatewayHost;
