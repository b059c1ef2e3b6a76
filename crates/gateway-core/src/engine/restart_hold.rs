//! Keeps requests away from nodes that are being restarted, so that they come back with every write.

use std::time::{Duration, Instant};

use memdeck_protocol::copies::ReplicaUse;

use crate::routing::{KeyRoute, RoutedReplica, Routes};

/// If the control server has not ended a hold by then, the node is used like any other.
const MAX_RESTART_HOLD: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct RestartHold {
    until: Option<Instant>,
}

pub enum HoldVerdict {
    Go,
    Wait,
    /// The replica at this position.
    ReadFrom(usize),
}

impl RestartHold {
    /// Other changes do not draw a hold out.
    pub fn swap(&mut self, before: &Routes, routes: &Routes, now: Instant) {
        if !before.restarting_nodes().eq(routes.restarting_nodes()) {
            self.until = (!routes.restarting.is_empty()).then(|| now + MAX_RESTART_HOLD);
        }
    }

    pub fn lapse(&mut self, now: Instant) {
        self.until.take_if(|until| *until <= now);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.until.is_some()
    }
}

/// Only a plain read goes to a copy, and only if that has all of its client's writes (`is_synced`).
/// A CAS value from there would not match afterwards.
#[cold]
pub fn judge_hold(
    routes: &Routes,
    route: KeyRoute<'_>,
    access: ReplicaUse,
    is_synced: bool,
    is_usable: impl Fn(&RoutedReplica) -> bool,
) -> HoldVerdict {
    let is_up = |replica: &RoutedReplica| !routes.restarting.contains(&replica.index);
    let can_read = |replica: &RoutedReplica| is_up(replica) && is_usable(replica);
    let replicas: &[RoutedReplica] = route.deciding.set.replicas();
    match access {
        _ if route.written().all(|(replica, _)| is_up(replica)) => HoldVerdict::Go,
        ReplicaUse::Read | ReplicaUse::ReadPrimary if replicas.first().is_some_and(can_read) => {
            HoldVerdict::ReadFrom(0)
        }
        ReplicaUse::Read if is_synced => {
            replicas.iter().position(can_read).map_or(HoldVerdict::Wait, HoldVerdict::ReadFrom)
        }
        _ => HoldVerdict::Wait,
    }
}
