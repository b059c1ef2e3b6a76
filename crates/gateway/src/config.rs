//! What a gateway is started with.

use std::{io, net::SocketAddr, path::PathBuf};

use memdeck_gateway_core::messages::EngineSettings;
use memdeck_model::link::GatewayIdentity;

use crate::io_choice::IoChoice;

/// A gateway's settings.
#[derive(Clone, Debug)]
pub struct GatewayConfig {
    /// The shared port. Bucket and discovery ports open on the same IP address.
    pub listen: SocketAddr,
    /// An empty `address` is filled in with the one that was bound.
    pub identity: GatewayIdentity,
    /// Keeps the last snapshot, so that the gateway can start while the control server is down.
    pub snapshot_file: Option<PathBuf>,
    pub tls: Option<TlsFiles>,
    /// Where to serve `/healthz`, `/readyz` and `/metrics`.
    pub admin_listen: Option<SocketAddr>,
    pub io: IoChoice,
    pub engine: EngineSettings,
}

impl GatewayConfig {
    /// One thread, the default limits, no snapshot file and no TLS.
    pub fn new(listen: SocketAddr, identity: GatewayIdentity) -> Self {
        Self {
            listen,
            identity,
            snapshot_file: None,
            tls: None,
            admin_listen: None,
            io: IoChoice::Auto,
            engine: EngineSettings::default(),
        }
    }
}

/// TLS for clients. Every port tells a handshake from a command by its first byte.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The chain, in PEM. Both files are read again when they change.
    pub certificate: PathBuf,
    /// The private key, in PEM.
    pub key: PathBuf,
    /// Refuses clients that do not use TLS.
    pub required: bool,
}

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum GatewayStartError {
    #[error("The gateway cannot listen on {address}: {cause}.")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{0}")]
    Tls(String),
    #[error("The gateway cannot start its threads: {0}.")]
    Threads(io::Error),
    #[error(
        "The gateway cannot use io_uring: {0}. That needs Linux 6.1 or later, and must not be \
         forbidden by kernel.io_uring_disabled or a seccomp profile. Choose auto or epoll."
    )]
    IoUring(io::Error),
}
