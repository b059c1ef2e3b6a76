//! What a gateway is started with.

use std::{fs::File, io, net::SocketAddr, path::PathBuf, sync::Arc};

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
    pub sockets: Option<SocketDirConfig>,
    /// Lets another process take over. It needs a `snapshot_file`.
    pub handover: Option<HandoverConfig>,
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
            sockets: None,
            handover: None,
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

/// A Unix socket for each bucket. Whoever may open one uses its bucket with no login.
#[derive(Clone, Debug)]
pub struct SocketDirConfig {
    pub path: PathBuf,
    /// The sockets' permissions, as for `chmod`.
    pub mode: u32,
    /// The names of the only buckets that get one. Empty is all.
    pub buckets: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct HandoverConfig {
    /// Where a new process finds this one.
    pub socket: PathBuf,
    /// The open file whose lock keeps other processes out of the data folder. It is passed on, so
    /// that the folder is never free.
    pub lock: Arc<File>,
}

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum GatewayStartError {
    #[error("The gateway cannot listen on {address}: {cause}.")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("The gateway cannot listen on {address}, for its admin port: {cause}.")]
    AdminListen { address: SocketAddr, cause: io::Error },
    #[error("The gateway cannot keep sockets in {}: {cause}.", path.display())]
    SocketDir { path: PathBuf, cause: io::Error },
    #[error("{0}")]
    Tls(String),
    #[error("The gateway cannot take over: {0}.")]
    Takeover(io::Error),
    #[error("The gateway cannot start its threads: {0}.")]
    Threads(io::Error),
    #[error(
        "The gateway cannot use io_uring: {0}. That needs Linux 6.0 or later, and must not be \
         forbidden by kernel.io_uring_disabled or a seccomp profile. Choose auto or epoll."
    )]
    IoUring(io::Error),
}
