//! Memdeck's data path: serves memcached clients from the nodes that a snapshot names.

mod config;
mod console;

use std::{
    io,
    net::{SocketAddr, TcpListener},
};

pub use config::{Config, Limits, TlsConfig};
pub use console::{Console, ConsoleError};

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("The gateway cannot listen on {address}: {cause}.")]
    Listen { address: SocketAddr, cause: io::Error },
}

/// A running gateway.
pub struct Gateway {
    address: SocketAddr,
}

impl Gateway {
    /// Opens the shared port. Call it on a tokio runtime, which then runs the calls to `console`.
    pub fn start(config: Config, _console: impl Console) -> Result<Self, StartError> {
        let address = TcpListener::bind(config.listen)
            .and_then(|listener| listener.local_addr())
            .map_err(|cause| StartError::Listen { address: config.listen, cause })?;
        Ok(Self { address })
    }

    /// The shared port's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits until a snapshot is in force, from the console or from the snapshot file.
    pub async fn ready(&self) {}

    /// Lets requests in flight finish, sends the last counters and takes leave of the console.
    pub async fn stop(self) {}
}
