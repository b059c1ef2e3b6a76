//! What all engines of a gateway have in common with each other and with its calls to the control
//! server.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use memdeck_model::{
    link::CONTACT_LIMIT,
    names::{BucketId, NodeId},
};

use super::{changes::ChangeOutbox, commands::OutputQueue, fences::FenceQueue};
use crate::metrics::GatewayMetrics;

/// The bounds that an operator may move.
#[derive(Clone, Copy, Debug)]
pub struct GatewayLimits {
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
    /// Values of this size are read by a second connection to their node. `usize::MAX` is never.
    pub large_value_bytes: usize,
}

impl Default for GatewayLimits {
    fn default() -> Self {
        Self {
            max_connections: 65_536,
            max_value_bytes: 16 * 1024 * 1024,
            login_timeout: Duration::from_secs(10),
            node_timeout: Duration::from_secs(1),
            memory_bytes: 256 * 1024 * 1024,
            idle_timeout: None,
            large_value_bytes: usize::MAX,
        }
    }
}

#[derive(Clone, Debug)]
pub struct EngineSettings {
    pub limits: GatewayLimits,
    /// Threads that serve clients. Each has an engine, with its own connections to the nodes.
    pub threads: usize,
    /// Where it runs. Buckets with a copy on every node are read from a node in this zone.
    pub zone: Option<String>,
    /// Stops serving after this long out of contact with the control server, until contact returns.
    pub stop_after: Option<Duration>,
    /// For clients' `stats`.
    pub pid: u32,
}

impl Default for EngineSettings {
    fn default() -> Self {
        Self { limits: GatewayLimits::default(), threads: 1, zone: None, stop_after: None, pid: 0 }
    }
}

pub struct GatewayShared {
    pub settings: EngineSettings,
    pub fences: FenceQueue,
    pub changes: ChangeOutbox,
    pub(crate) started: Instant,
    pub(crate) metrics: GatewayMetrics,
    /// In milliseconds from `started`.
    contact_ends: AtomicU64,
}

/// Counts as an open client connection until it is dropped.
pub struct ConnectionPermit(Arc<GatewayShared>);

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.0.metrics.connections.fetch_sub(1, Relaxed);
    }
}

/// How a connection came in.
#[derive(Clone, Copy)]
pub enum Ingress {
    SharedPort,
    Port(u16),
    /// The bucket's Unix socket.
    Socket(BucketId),
    InProcess(BucketId),
}

pub struct NewClient {
    pub ingress: Ingress,
    pub peer: IpAddr,
    pub login_by: Instant,
    pub permit: ConnectionPermit,
}

impl GatewayShared {
    pub fn new(settings: EngineSettings, started: Instant) -> Arc<Self> {
        let (fences, changes, contact_ends) = Default::default();
        let metrics = GatewayMetrics::new(settings.threads);
        Arc::new(Self { settings, fences, changes, started, metrics, contact_ends })
    }

    /// None if the gateway has all the connections that it may.
    pub fn admit(self: &Arc<Self>) -> Option<ConnectionPermit> {
        let one_more =
            |open: usize| (open < self.settings.limits.max_connections).then_some(open + 1);
        self.metrics.connections.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        Some(ConnectionPermit(Arc::clone(self)))
    }

    /// For a connection that was admitted once, and stays open whatever the limit is.
    pub(crate) fn readmit(self: &Arc<Self>) -> ConnectionPermit {
        self.metrics.connections.fetch_add(1, Relaxed);
        ConnectionPermit(Arc::clone(self))
    }

    /// Whether the control server can be expected to answer a call.
    pub fn is_in_contact(&self, now: Instant) -> bool {
        self.millis(now) < self.contact_ends.load(Relaxed)
    }

    /// Whether a write that needs `node`, which has failed, should wait for it to be fenced.
    pub(crate) fn awaits_fence_of(
        &self,
        node: NodeId,
        now: Instant,
        out: &mut OutputQueue,
    ) -> bool {
        self.fences.fence_node(node, now, out) && self.is_in_contact(now)
    }

    /// The control server has answered at `time`.
    pub fn note_contact(&self, time: Instant) {
        self.contact_ends.store(self.millis(time + CONTACT_LIMIT), Relaxed);
    }

    /// It never moves the end later: an engine that got the time just before would be in contact
    /// again.
    pub(crate) fn lose_contact_at(&self, time: Instant) {
        self.contact_ends.fetch_min(self.millis(time), Relaxed);
    }

    fn millis(&self, time: Instant) -> u64 {
        time.duration_since(self.started).as_millis() as u64
    }
}
