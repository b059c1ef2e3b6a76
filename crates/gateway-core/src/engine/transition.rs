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
    routing::{KeyRoute, ReplicaSet, RoutedBucket, RoutedReplica, Routes},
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

/// A replica, and the namespace that a key has there.
type PlacedReplica<'a> = (&'a RoutedReplica, u64);

/// A client's key, its slot, and when it is asked for.
#[derive(Clone, Copy)]
pub struct SlottedKey<'a>(pub &'a [u8], pub u16, pub SystemTime);

impl SlottedKey<'_> {
    #[inline]
    pub fn route_in(self, bucket: &RoutedBucket) -> KeyRoute<'_> {
        bucket.route_of(self.0, self.1, bucket.namespace_at(self.2))
    }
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

    /// Whether another gateway may still take a different replica of the key for its primary. Two
    /// primaries would lose increments and give a lock twice, and only the release rules them out.
    pub fn is_contested(&self, bucket: &RoutedBucket, key: SlottedKey<'_>) -> bool {
        let now: KeyRoute<'_> = key.route_in(bucket);
        let Some(primary) = now.written().next() else { return false };
        let others = || now.written().skip(1);
        if PastFault::UnreleasedSwitch.is_back() {
            return false;
        }
        self.lapsed.iter().any(|earlier| match earlier.routes.buckets.get(&bucket.id) {
            Some(before) => {
                let mut written = key.route_in(before).written();
                // Only a mirror can share a replica with the other side. Elsewhere namespaces are
                // left out, as a flush may have come with the switch.
                let is_moving: bool = now.mirror.is_some() || key.route_in(before).mirror.is_some();
                let same = |a: PlacedReplica<'_>, b: PlacedReplica<'_>| {
                    a.0 == b.0 && (a.1 == b.1 || !is_moving)
                };
                written.next().is_some_and(|former| {
                    others().any(|it| same(it, former)) || written.any(|it| same(it, primary))
                })
            }
            None => !earlier.routes.is_known() && others().next().is_some(),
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

    /// Whether a request must wait, because gateways may disagree on where its key is.
    pub fn holds(&self, bucket: &RoutedBucket, key: SlottedKey<'_>, access: ReplicaUse) -> bool {
        let now: KeyRoute<'_> = key.route_in(bucket);
        let agrees = |before: KeyRoute<'_>| match access {
            // Whoever still serves the earlier snapshot keeps these replicas up to date too.
            ReplicaUse::Read | ReplicaUse::ReadPrimary => {
                now.readable().all(|replica| before.written().any(|it| it == replica))
            }
            ReplicaUse::ReadAndMark | ReplicaUse::Write => {
                now.written().eq(before.written()) && now.readable().eq(before.readable())
            }
        };
        self.superseded.iter().any(|earlier| {
            earlier.routes.buckets.get(&bucket.id).is_none_or(|it| !agrees(key.route_in(it)))
        })
    }
}
