//! Which requests must wait or fail between a snapshot's arrival and its release, while other
//! gateways may still serve an earlier one.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Instant, SystemTime},
};

use memdeck_model::names::BucketId;
use memdeck_protocol::{copies::ReplicaUse, past_faults::PastFault};

use crate::{
    messages::MAX_HOLD,
    routing::{ReplicaSet, RoutedBucket, Routes},
};

/// More than one takes a control server that sends snapshots, and dies again before it releases
/// any.
const MAX_LAPSED: usize = 8;

/// Routes that another gateway may still be serving. Those before this engine's first are unknown.
struct Superseded {
    routes: Arc<Routes>,
    /// The version whose release ends that.
    by: u64,
    at: Instant,
}

#[derive(Default)]
pub struct SnapshotTransition {
    superseded: VecDeque<Superseded>,
    /// Those whose release is overdue. They hold nothing, but other gateways may still serve them.
    lapsed: VecDeque<Superseded>,
}

impl SnapshotTransition {
    pub fn begin(&mut self, mut before: Arc<Routes>, routes: &Routes, now: Instant) {
        if before.installation != routes.installation {
            (*self, before) = Default::default();
        }
        let list = if routes.is_overdue { &mut self.lapsed } else { &mut self.superseded };
        list.push_back(Superseded { routes: before, by: routes.version, at: now });
    }

    pub fn release(&mut self, version: u64) {
        self.superseded.retain(|earlier| earlier.by > version);
        self.lapsed.retain(|earlier| earlier.by > version);
    }

    /// Stops holding requests for releases that are overdue.
    pub fn lapse(&mut self, now: Instant) {
        let overdue = self.superseded.partition_point(|earlier| now >= earlier.at + MAX_HOLD);
        let may_route =
            |earlier: &Superseded| !earlier.routes.is_known() || !earlier.routes.buckets.is_empty();
        self.lapsed.extend(self.superseded.drain(..overdue).filter(may_route));
        self.lapsed.truncate(MAX_LAPSED);
    }

    /// Whether gateways may be serving different snapshots.
    #[inline]
    pub fn is_changing(&self) -> bool {
        !(self.superseded.is_empty() && self.lapsed.is_empty())
    }

    /// Whether another gateway may still take a different replica of the slot for its primary. Two
    /// primaries would lose increments and give a lock twice, and only the release rules them out.
    pub fn is_contested(&self, bucket: &RoutedBucket, slot: u16) -> bool {
        let Some((primary, others)) = bucket.replica_set(slot).all.split_first() else {
            return false;
        };
        if PastFault::UnreleasedSwitch.is_back() {
            return false;
        }
        self.lapsed.iter().any(|earlier| match earlier.routes.buckets.get(&bucket.id) {
            Some(before) => (before.replica_set(slot).all.split_first())
                .is_some_and(|(former, rest)| others.contains(former) || rest.contains(primary)),
            None => !earlier.routes.is_known() && !others.is_empty(),
        })
    }

    /// Whether `test` holds for the slot in `routes`, and in all that a gateway in contact may be
    /// serving.
    pub fn holds_everywhere(
        &self,
        routes: &Arc<Routes>,
        bucket: BucketId,
        slot: u16,
        test: impl Fn(&ReplicaSet) -> bool,
    ) -> bool {
        let earlier = self.superseded.iter().chain(&self.lapsed).map(|earlier| &earlier.routes);
        earlier.chain([routes]).all(|routes| {
            let found = routes.buckets.get(&bucket);
            found.map_or(routes.is_known(), |bucket| test(bucket.replica_set(slot)))
        })
    }

    /// Whether a request must wait, because gateways may disagree on where its slot is.
    pub fn holds(
        &self,
        bucket: &RoutedBucket,
        slot: u16,
        time: SystemTime,
        access: ReplicaUse,
    ) -> bool {
        let now = bucket.replica_set(slot);
        let agrees = |before: &ReplicaSet| match access {
            // Whoever still serves the earlier snapshot keeps these replicas up to date too.
            ReplicaUse::Read | ReplicaUse::ReadPrimary => {
                now.replicas() == before.replicas()
                    || now.replicas().iter().all(|replica| before.all.contains(replica))
            }
            ReplicaUse::ReadAndMark | ReplicaUse::Write => {
                now.all == before.all && now.replicas().len() == before.replicas().len()
            }
        };
        self.superseded.iter().any(|earlier| {
            earlier.routes.buckets.get(&bucket.id).is_none_or(|before| {
                before.namespace_at(time) != bucket.namespace_at(time)
                    || !agrees(before.replica_set(slot))
            })
        })
    }
}
