//! Lets one of many waiting tasks look for gateways whose contact has run out. No I/O and no clock.

use std::time::{Duration, Instant};

use crate::rollout::RECHECK;

/// Each waiter asks every [`RECHECK`], and must not be turned away for being a moment early.
const LEAST_PAUSE: Duration = RECHECK.checked_div(10).unwrap();

#[derive(Default)]
pub struct RecheckTimer(Option<Instant>);

impl RecheckTimer {
    /// Whether the caller is to try a release, which takes a look at every gateway.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let is_due: bool = self.0.is_none_or(|last| now >= last + LEAST_PAUSE);
        if is_due {
            self.0 = Some(now);
        }
        is_due
    }
}
