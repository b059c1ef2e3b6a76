//! A node, and what the gateway learns of it: its address, its clock and whether it has restarted.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
    sync::{
        Mutex,
        atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use memdeck_model::{names::NodeId, routing::NodeEndpoint};
use memdeck_protocol::clock::Clocks;

use crate::{lock, metrics::NodeMetrics};

/// memcached's clock ticks once a second, so a right one can seem to be off by this much.
const CLOCK_TOLERANCE_SECONDS: u64 = 2;
/// How long the answer to a ping counts, and how long one is waited for.
pub const PING_LIMIT: Duration = Duration::from_secs(2);

/// A node. One whose endpoint changes becomes another `RoutedNode`.
pub struct RoutedNode {
    pub id: NodeId,
    pub endpoint: NodeEndpoint,
    /// How many threads have sent it writes that timed out, and that it may yet apply.
    pub write_fences: AtomicUsize,
    pub metrics: NodeMetrics,
    pub info: NodeInfo,
}

/// One run of a memcached: the hash of its [`memdeck_model::routing::incarnation`].
#[derive(Clone, Copy, PartialEq)]
pub struct Incarnation(u64);

impl Incarnation {
    pub fn named(name: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// A node's answer to a ping.
#[derive(Clone, Copy)]
pub struct Pong {
    pub at: Instant,
    /// None if the node does not tell.
    pub incarnation: Option<Incarnation>,
}

/// Any connection to the node writes it, and any thread reads it.
#[derive(Default)]
pub struct NodeInfo {
    pub ip: Mutex<Option<IpAddr>>,
    pub(super) last_pong: Mutex<Option<Pong>>,
    seconds_ahead: AtomicI64,
}

impl NodeInfo {
    /// A failed ping counts at once, as an old answer would hold up the failover of a dead node.
    pub fn note_ping(&self, pong: Option<Pong>) {
        *lock(&self.last_pong) = pong;
    }

    /// Takes the Unix time that the node has just given.
    pub fn set_time(&self, time: u64, wall: SystemTime) {
        let ahead: i64 = time.cast_signed().saturating_sub(unix_time(wall));
        let is_right: bool = ahead.unsigned_abs() <= CLOCK_TOLERANCE_SECONDS;
        self.seconds_ahead.store(if is_right { 0 } else { ahead }, Relaxed);
    }

    /// How far the node's clock is ahead of the gateway's.
    #[inline]
    pub fn seconds_ahead(&self) -> i64 {
        self.seconds_ahead.load(Relaxed)
    }

    pub fn clocks(&self, wall: SystemTime) -> Clocks {
        let gateway: i64 = unix_time(wall);
        Clocks { gateway, node: gateway.saturating_add(self.seconds_ahead()) }
    }
}

pub fn unix_time(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}
