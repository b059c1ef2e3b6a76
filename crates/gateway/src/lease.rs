//! The time for which a routing client's engine may act.

use std::{
    sync::Mutex,
    time::{Instant, SystemTime},
};

use memdeck_gateway_core::lock;
use memdeck_model::routing_clients::CLIENT_LEASE;

/// The end of a lease, on two clocks. The monotonic one decides. The wall clock can only shorten
/// it, and is there because the other stands still while a machine is suspended.
#[derive(Clone, Copy)]
pub struct LeaseEnd(Instant, SystemTime);

impl LeaseEnd {
    /// Take it before the follow call is sent.
    pub fn from_now() -> Self {
        Self(Instant::now() + CLIENT_LEASE, SystemTime::now() + CLIENT_LEASE)
    }

    pub fn is_ahead(self) -> bool {
        Instant::now() < self.0 && SystemTime::now() < self.1
    }
}

/// An unbroken stretch of time in which the control server waits for this client. Once over, it is
/// never held again.
pub struct ClientLease(Mutex<Option<LeaseEnd>>);

impl ClientLease {
    pub(crate) fn until(end: LeaseEnd) -> Self {
        Self(Mutex::new(Some(end)))
    }

    pub fn is_held(&self) -> bool {
        let mut end = lock(&self.0);
        *end = end.filter(|end| end.is_ahead());
        end.is_some()
    }

    /// False if it is over.
    pub(crate) fn extend(&self, to: LeaseEnd) -> bool {
        let mut end = lock(&self.0);
        *end = end.filter(|end| end.is_ahead()).map(|_| to);
        end.is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_lease_ends_by_either_clock_and_cannot_be_extended_afterwards() {
        let (now, wall, hour) = (Instant::now(), SystemTime::now(), Duration::from_secs(3600));
        let far = LeaseEnd(now + hour, wall + hour);
        for over in [LeaseEnd(now, far.1), LeaseEnd(far.0, wall - hour)] {
            let lease = ClientLease::until(far);
            assert!(lease.extend(far) && lease.is_held() && lease.extend(over));
            assert!(!lease.extend(far) && !lease.is_held());
        }
    }
}
