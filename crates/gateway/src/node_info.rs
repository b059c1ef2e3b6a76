//! What the gateway learns of a node when it connects: its IP address, and how its clock stands.

use std::{
    net::IpAddr,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use chrono::Utc;
use memdeck_protocol::clock::Clocks;

/// memcached's clock ticks once a second, so a right one can seem to be off by this much.
const CLOCK_TOLERANCE_SECONDS: u64 = 2;

/// Any connection to the node writes it, and any thread reads it.
#[derive(Default)]
pub struct NodeInfo {
    ip: Mutex<Option<IpAddr>>,
    seconds_ahead: AtomicI64,
}

impl NodeInfo {
    pub fn ip(&self) -> Option<IpAddr> {
        *self.ip.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_ip(&self, ip: IpAddr) {
        *self.ip.lock().unwrap_or_else(PoisonError::into_inner) = Some(ip);
    }

    /// Takes the Unix time that the node has just given.
    pub fn set_time(&self, time: u64) {
        let ahead: i64 = time.cast_signed().saturating_sub(Utc::now().timestamp());
        let is_right: bool = ahead.unsigned_abs() <= CLOCK_TOLERANCE_SECONDS;
        self.seconds_ahead.store(if is_right { 0 } else { ahead }, Relaxed);
    }

    /// How far the node's clock is ahead of the gateway's.
    #[inline]
    pub fn seconds_ahead(&self) -> i64 {
        self.seconds_ahead.load(Relaxed)
    }

    pub fn clocks(&self) -> Clocks {
        let gateway: i64 = Utc::now().timestamp();
        Clocks { gateway, node: gateway.saturating_add(self.seconds_ahead()) }
    }
}
