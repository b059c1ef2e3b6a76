//! Keeps a node's clock out of expiry times. memcached sets its clock once, at its start, so after
//! a long uptime it can be far from everyone else's.

use crate::limits::MAX_RELATIVE_TIME;

/// The earliest Unix time that memcached reads as one. It is in the past by any clock.
const LONG_AGO: i64 = MAX_RELATIVE_TIME + 1;

/// The Unix time at the gateway and at one node, at the same moment.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub gateway: i64,
    pub node: i64,
}

/// The expiry time to send a node for a client's. `clocks` are read only for a Unix time.
#[inline]
pub(crate) fn expiry_for_node(expiry: i32, clocks: &impl Fn() -> Clocks) -> i32 {
    if i64::from(expiry) <= MAX_RELATIVE_TIME { expiry } else { translate(expiry, clocks()) }
}

#[cold]
fn translate(unix_time: i32, clocks: Clocks) -> i32 {
    let expiry: i64 = match i64::from(unix_time).saturating_sub(clocks.gateway) {
        ..=0 => LONG_AGO,
        left @ 1..=MAX_RELATIVE_TIME => left,
        left => clocks.node.saturating_add(left).max(LONG_AGO),
    };
    expiry.try_into().unwrap_or(i32::MAX)
}
