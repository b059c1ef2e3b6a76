//! What a gateway is started with.

use std::{net::SocketAddr, num::NonZeroUsize, path::PathBuf, time::Duration};

use memdeck_model::link::GatewayIdentity;

/// A gateway's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// The shared port. Bucket and discovery ports open on the same IP address.
    pub listen: SocketAddr,
    /// Threads that serve clients. Each has its own connections to the nodes.
    pub threads: NonZeroUsize,
    /// An empty `address` is filled in with the one that was bound.
    pub identity: GatewayIdentity,
    /// Keeps the last snapshot, so that the gateway can start while the console is down.
    pub snapshot_file: Option<PathBuf>,
    pub tls: Option<TlsConfig>,
    pub limits: Limits,
    /// Where it runs. Buckets with a copy on every node are read from a node in this zone.
    pub zone: Option<String>,
    /// Stops serving after this long out of contact with the console, until contact returns.
    pub stop_after: Option<Duration>,
}

impl Config {
    /// One thread, the default limits, no snapshot file and no TLS.
    pub fn new(listen: SocketAddr, identity: GatewayIdentity) -> Self {
        Self {
            listen,
            threads: NonZeroUsize::MIN,
            identity,
            snapshot_file: None,
            tls: None,
            limits: Limits::default(),
            zone: None,
            stop_after: None,
        }
    }
}

/// TLS for clients. Every port tells a handshake from a command by its first byte.
#[derive(Clone, Debug)]
pub struct TlsConfig {
    /// The chain, in PEM. Both files are read again when they change.
    pub certificate: PathBuf,
    /// The private key, in PEM.
    pub key: PathBuf,
    /// Refuses clients that do not use TLS.
    pub required: bool,
}

/// The bounds that an operator may move.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Open client connections, on all ports together.
    pub max_connections: usize,
    /// The largest value that is passed on. A node has its own limit, by default 1 MB.
    pub max_value_bytes: usize,
    /// How long a client has for its TLS handshake and its login.
    pub login_timeout: Duration,
    /// How long a node may take to accept a connection, or stay silent while it owes a reply.
    pub node_timeout: Duration,
    /// The most that all clients' unread replies and half-received requests may take.
    pub memory_bytes: usize,
    /// Closes a client that has sent and read nothing for this long.
    pub idle_timeout: Option<Duration>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 65_536,
            max_value_bytes: 16 * 1024 * 1024,
            login_timeout: Duration::from_secs(10),
            node_timeout: Duration::from_secs(1),
            memory_bytes: 256 * 1024 * 1024,
            idle_timeout: None,
        }
    }
}
