//! A bucket and its operation in memory, and what each step changes.

use std::mem::swap;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    adoption::{AdoptionState, KeyListing},
    names::ClusterId,
    operations::{BucketAction, OperationPhase, OperationState},
    routing::{BucketRoute, Mirror, Snapshot},
};
use memdeck_protocol::keys::slot_and_hash;

use crate::{
    cluster::{ClusterEvent, Commit, OperationTransition},
    operation::{BucketOrder, OperationRecord},
};

/// None if the bucket adopts nothing.
pub fn adoption_state(route: &BucketRoute) -> Option<AdoptionState> {
    Some(match (route.old_servers.as_ref()?.decides, route.mirror) {
        (true, None) => AdoptionState::Sharing,
        (true, Some(_)) => AdoptionState::Copying,
        (false, _) => AdoptionState::TakenOver,
    })
}

/// Sums up what a copy of the bucket's keys rests on. Once that has changed, the mirror may lack
/// keys, or hold one that the mover read at a replica which no longer gets writes.
///
/// A flush empties both sides of a move, and so sets none back. Old servers keep what is written
/// to them while a flush runs, so there it does.
pub fn routing_digest(snapshot: &Snapshot, route: &BucketRoute) -> u64 {
    let mut numbers: Vec<u64> = vec![route.old_servers.as_ref().map_or(0, |_| route.namespace)];
    for (cluster, copies) in route.maps() {
        for run in snapshot.runs(cluster, copies) {
            numbers.extend([run.last.into(), run.replicas.len() as u64]);
            let written = run.replicas.iter().chain(&run.backfilling);
            numbers.extend(written.flat_map(|it| [it.node.0.cast_unsigned(), it.epoch.into()]));
        }
    }
    let bytes: Vec<u8> = numbers.into_iter().flat_map(u64::to_le_bytes).collect();
    // It is stored as a JSON number.
    slot_and_hash(0, &bytes).1 >> 11
}

/// Whether copying that `began` with one snapshot has to stop at a `newer` one. After a warm restart
/// it goes on from its checkpoint, as only its knowledge of the node's process is outdated.
pub fn outdates_copying(order: BucketOrder, began: &Snapshot, newer: &Snapshot) -> bool {
    let Some(route) = newer.bucket(order.bucket) else { return true };
    let runs = |snapshot: &Snapshot| -> Vec<Option<String>> {
        let clusters = snapshot.clusters.iter().filter(|it| route.maps().any(|map| map.0 == it.id));
        clusters.flat_map(|it| &it.nodes).map(|node| node.incarnation.clone()).collect()
    };
    routing_digest(newer, route) != order.routing || runs(began) != runs(newer)
}

/// The caller reads it, calls a method, and stores all of it in one transaction.
pub struct BucketState<'a> {
    snapshot: &'a Snapshot,
    now: DateTime<Utc>,
    pub operation: OperationRecord,
    /// None if the bucket has been deleted.
    pub route: Option<BucketRoute>,
    /// The new bucket of a copy, once it has been given the mirror's keys.
    pub filled: Option<BucketRoute>,
    /// Namespaces that are garbage from now on.
    pub retired: Vec<(ClusterId, u64)>,
    pub event: Option<ClusterEvent>,
}

impl<'a> BucketState<'a> {
    /// `snapshot` is of the transaction's own moment.
    pub fn new(snapshot: &'a Snapshot, operation: OperationRecord, now: DateTime<Utc>) -> Self {
        let bucket = operation.order.bucket.and_then(|order| snapshot.bucket(order.bucket));
        let (route, filled, retired, event) = (bucket.cloned(), None, Vec::new(), None);
        Self { snapshot, now, operation, route, filled, retired, event }
    }

    /// `salt` is random. None if `seen` has been cancelled, paused or sent back to the queue since
    /// it was read.
    pub fn advance(
        &mut self,
        seen: &OperationRecord,
        transition: OperationTransition,
        salt: u64,
    ) -> Option<Commit> {
        let (now, own) = (self.now, &mut self.operation);
        if (own.phase, own.progress.attempt) != (seen.phase, seen.progress.attempt) {
            return None;
        }
        let (order, Some(route)) = (own.order.bucket.as_mut()?, &mut self.route) else {
            self.abandon(None);
            return Some(Commit::Publish);
        };
        let is_outdated: bool = own.phase == Some(OperationPhase::Copying)
            && order.routing != routing_digest(self.snapshot, route);
        Some(match transition {
            OperationTransition::Fail(cause) => {
                self.abandon(Some(&cause));
                Commit::Publish
            }
            OperationTransition::StartOver => self.start_over(),
            _ if is_outdated => self.start_over(),
            OperationTransition::Prepare => {
                route.mirror = Some(Mirror { cluster: order.cluster, copies: order.copies, salt });
                order.routing = routing_digest(self.snapshot, route);
                self.enter(OperationPhase::Preparing, Commit::Backfill)
            }
            OperationTransition::BeginCopying => {
                let mut servers = route.old_servers.iter().flat_map(|old| &old.servers);
                let warms: bool = servers.any(|server| server.listing != KeyListing::Complete);
                let time = TimeDelta::seconds(order.warm_seconds.into());
                order.warm_until = warms.then_some(now + time);
                self.enter(OperationPhase::Copying, Commit::Quiet)
            }
            OperationTransition::Switch => {
                swap_sides(route);
                self.enter(OperationPhase::Switching, Commit::Publish)
            }
            OperationTransition::Trim => {
                let order: BucketOrder = *order;
                self.trim(order)
            }
            OperationTransition::Finish => self.finish(),
        })
    }

    /// Ends the operation unfinished, as failed with `cause` or else as cancelled. The side that
    /// decides has had every write, so nothing is lost.
    pub fn abandon(&mut self, cause: Option<&str>) {
        if self.operation.is_moving() {
            self.drop_mirror();
        }
        let (event, state) = ClusterEvent::abandoned(&self.operation, cause);
        self.operation.end(state, cause, self.now);
        self.event = Some(event);
    }

    /// What a move or a copy leaves behind, for a dry run, in which no worker carries it out.
    pub fn finish_without_copying(&mut self) {
        let order = self.operation.order.bucket.filter(|it| it.action == BucketAction::Move);
        if let Some((order, route)) = order.zip(self.route.as_mut()) {
            (route.cluster, route.copies, route.mirror) = (order.cluster, order.copies, None);
        }
        self.finish();
    }

    fn enter(&mut self, phase: OperationPhase, commit: Commit) -> Commit {
        self.operation.enter(phase, self.now);
        commit
    }

    fn start_over(&mut self) -> Commit {
        self.drop_mirror();
        let progress = &mut self.operation.progress;
        progress.attempt += 1;
        (progress.copied, progress.checkpoint) = (None, None);
        self.enter(OperationPhase::Queued, Commit::Apply)
    }

    fn drop_mirror(&mut self) {
        let Some(route) = &mut self.route else { return };
        if let Some(Mirror { cluster, salt, .. }) = route.mirror.take() {
            self.retired.extend(route.namespaces().map(|namespace| (cluster, namespace ^ salt)));
        }
    }

    fn trim(&mut self, order: BucketOrder) -> Commit {
        if order.action == BucketAction::Copy && !self.hand_over(order) {
            self.abandon(None);
            return Commit::Publish;
        }
        self.drop_mirror();
        if let Some(route) = self.route.as_mut().filter(|_| order.action == BucketAction::Finish) {
            route.old_servers = None;
        }
        self.enter(OperationPhase::Finishing, Commit::Apply)
    }

    /// Makes the mirror's namespace the new bucket's. False if that bucket is not as it was made.
    fn hand_over(&mut self, order: BucketOrder) -> bool {
        let found = order.unchanged_new_bucket(self.snapshot).zip(self.route.as_ref());
        let Some((new, route)) = found else { return false };
        let Some(mirror) = route.mirror else { return false };
        let due = route.scheduled_flush.filter(|flush| flush.at <= self.now);
        let namespace: u64 = due.map_or(route.namespace, |flush| flush.namespace) ^ mirror.salt;
        self.filled = Some(BucketRoute { namespace, ..new.clone() });
        self.drop_mirror();
        self.retired.retain(|(_, retired)| *retired != namespace);
        true
    }

    fn finish(&mut self) -> Commit {
        let operation: &mut OperationRecord = &mut self.operation;
        let deletes = operation.order.bucket.is_some_and(|it| it.action == BucketAction::Finish);
        let verb: &str = if deletes { "deleted" } else { "copied" };
        self.event = Some(ClusterEvent::done(operation, verb, operation.progress.copied));
        operation.end(OperationState::Done, None, self.now);
        Commit::Publish
    }
}

/// The mirror decides, and the side that did becomes the mirror.
fn swap_sides(route: &mut BucketRoute) {
    let Some(mirror) = &mut route.mirror else { return };
    swap(&mut route.cluster, &mut mirror.cluster);
    swap(&mut route.copies, &mut mirror.copies);
    route.namespace ^= mirror.salt;
    route.scheduled_flush.iter_mut().for_each(|flush| flush.namespace ^= mirror.salt);
    route.old_servers.iter_mut().for_each(|old| old.decides = !old.decides);
}
