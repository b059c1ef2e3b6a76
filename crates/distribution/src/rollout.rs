//! The snapshot protocol, with no I/O and no clock: who is in contact, how far each gateway has
//! come, and which version is released.

mod clients;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_delta::SnapshotHistory;
use memdeck_model::{
    gateways::Applied,
    limits::BucketMode,
    link::{BucketStats, CONTACT_LIMIT, Position, SweepUsage, Update, UsageReport},
    names::{BucketId, ClusterId},
    operations::OperationKind,
    problem::Problem,
    routing::{BucketRoute, Snapshot},
};

use crate::{clones, contact::GatewayContact};

/// The longest that a change waits for a gateway that keeps calling but does not acknowledge.
pub const ACKNOWLEDGE_WAIT: Duration = Duration::from_secs(10);
/// Contact runs out with no message, so [`Rollout::release`] is tried this often.
pub const RECHECK: Duration = Duration::from_millis(100);
/// The longest wait for [`Rollout::is_unanimous`]. After it, a gateway may have given up waiting
/// for the release.
pub const UNANIMITY_WAIT: Duration = CONTACT_LIMIT.saturating_sub(RECHECK);
pub const MAX_GATEWAYS: usize = 1000;

/// A follow call that awaits its answer.
pub struct FollowCall {
    position: Position,
    new_id: Option<String>,
    /// Whether it may allow a release.
    pub has_advanced: bool,
}

#[derive(Default)]
pub struct Rollout {
    history: SnapshotHistory,
    released: u64,
    /// For each gateway, the newest version that was released while it had not acknowledged it.
    lapsed: BTreeMap<String, u64>,
    /// By id.
    pub contacts: BTreeMap<String, GatewayContact>,
    sweeps: BTreeMap<ClusterId, Arc<SweepUsage>>,
    usage: BTreeMap<ClusterId, Arc<UsageReport>>,
    /// The version of the newest of either.
    report_version: u64,
    /// Of the buckets that routing clients follow.
    views: BTreeMap<BucketId, Arc<Snapshot>>,
}

/// A failover goes ahead without a gateway that is out of contact, and so does its repair.
fn waits_for_absent_gateways(kind: OperationKind) -> bool {
    kind == OperationKind::Rebalance
}

impl Rollout {
    pub fn snapshot(&self) -> &Arc<Snapshot> {
        self.history.newest()
    }

    /// The newest version whose change was not known to be one of buckets alone.
    pub fn nodes_changed_at(&self) -> u64 {
        self.history.nodes_changed_at()
    }

    pub fn released(&self) -> u64 {
        self.released
    }

    /// False if it has a snapshot that is as new.
    pub fn publish(&mut self, snapshot: Snapshot) -> bool {
        let is_newer = snapshot.version > self.snapshot().version;
        if is_newer {
            let before: Arc<Snapshot> = Arc::clone(self.snapshot());
            self.history.push(Arc::new(snapshot));
            self.update_views(&before);
        }
        is_newer
    }

    /// Notes where a gateway stands. It gets an id of its own, if another has the one that it gave.
    pub fn follow(
        &mut self,
        mut position: Position,
        now: Instant,
        time: DateTime<Utc>,
    ) -> Result<FollowCall, Problem> {
        if position.installation != self.snapshot().installation {
            (position.received, position.acknowledged, position.released) = (0, 0, 0);
        }
        let id = clones::id_of(&position.gateway, &self.contacts, now);
        let gateways = self.contacts.values().filter(|it| it.bucket().is_none());
        if !self.contacts.contains_key(&id) && gateways.count() >= MAX_GATEWAYS {
            let message = format!(
                "The control server knows {MAX_GATEWAYS} gateways already. Forget those that are gone."
            );
            return Err(Problem::conflict("gateway", message));
        }
        let new_id = (id != position.gateway.id).then(|| id.clone());
        position.gateway.id = id.clone();
        let contact = self.contacts.entry(id).or_default();
        let has_advanced = contact.acknowledged != position.acknowledged || position.leaving;
        *contact = GatewayContact {
            identity: position.gateway.clone(),
            acknowledged: position.acknowledged,
            awaited_until: (!position.leaving).then(|| now + CONTACT_LIMIT),
            behind_since: None,
            heard: true,
            stopped: position.leaving,
            is_outdated: !position.moves_buckets,
            follows_by_deltas: self.history.can_patch(&position),
            last_contact_at: time,
            problems: position.problems.clone(),
            reaches: match position.reaches_as_before {
                true => std::mem::take(&mut contact.reaches),
                false => {
                    position.reaches.iter().copied().filter(|it| !it.is_old_server()).collect()
                }
            },
            load: contact.load.take(),
        };
        // This mostly ends early. A release looks at every gateway, which is too much for each call.
        let holds_up = |it: &GatewayContact| it.acknowledged <= self.released && it.is_awaited(now);
        let has_advanced: bool = has_advanced && !self.contacts.values().any(holds_up);
        Ok(FollowCall { position, new_id, has_advanced })
    }

    /// Whether to answer `call` at once. Otherwise it waits, for at most `FOLLOW_WAIT`.
    pub fn has_news(&self, FollowCall { position, .. }: &FollowCall) -> bool {
        position.leaving
            || self.snapshot().version > position.received
            || self.released > position.released
            || position.usage_version.is_some_and(|seen| seen != self.report_version)
    }

    pub fn answer(&self, FollowCall { position, new_id, .. }: FollowCall) -> Update {
        let is_news = |version: u64| {
            position.usage_version.is_some_and(|seen| version > seen || seen > self.report_version)
        };
        let delta = self.history.delta_for(&position);
        Update {
            snapshot: (delta.is_none() && self.snapshot().version > position.received)
                .then(|| self.snapshot_for(&position)),
            delta,
            released: self.released,
            usage_version: self.report_version,
            sweeps: self.sweeps.values().filter(|it| is_news(it.version)).cloned().collect(),
            usage: self.usage.values().filter(|it| is_news(it.version)).cloned().collect(),
            new_id,
        }
    }

    /// A gateway that would misplace a bucket's keys is told that the bucket is suspended.
    fn snapshot_for(&self, position: &Position) -> Arc<Snapshot> {
        let mut snapshot: Arc<Snapshot> = Arc::clone(self.snapshot());
        if !position.moves_buckets {
            for route in self.snapshot().buckets.iter().filter(|it| it.needs_bucket_moves()) {
                let suspended = BucketRoute { mode: BucketMode::Suspended, ..route.clone() };
                Arc::make_mut(&mut snapshot).buckets.insert(suspended);
            }
        }
        snapshot
    }

    /// Names the running gateways that are too old to move a bucket.
    pub fn outdated(&self) -> Vec<String> {
        let outdated = self.contacts.values().filter(|it| it.is_outdated && !it.stopped);
        outdated.map(|contact| contact.identity.name.clone()).collect()
    }

    /// The newest version that every gateway in contact has acknowledged.
    pub fn acknowledged(&self, now: Instant) -> u64 {
        let awaited = self.contacts.values().filter(|contact| contact.is_awaited(now));
        awaited.map(|contact| contact.acknowledged).fold(self.snapshot().version, u64::min)
    }

    fn behind(&self, version: u64) -> impl Iterator<Item = &GatewayContact> {
        self.contacts.values().filter(move |it| !it.stopped && it.acknowledged < version)
    }

    /// Releases what can be, and says whether that is anything. `lease_is_sure` is whether no other
    /// control server can be the leader yet.
    pub fn release(&mut self, now: Instant, lease_is_sure: bool) -> bool {
        if lease_is_sure {
            self.drop_silent_clients(now);
        }
        let version = self.acknowledged(now);
        if version <= self.released {
            return false;
        }
        let behind: Vec<String> = self.behind(version).map(|it| it.identity.id.clone()).collect();
        if !behind.is_empty() {
            // A gateway that is silent here may be following a new leader.
            if !lease_is_sure {
                return false;
            }
            self.lapsed.retain(|id, _| self.contacts.contains_key(id));
            self.lapsed.extend(behind.into_iter().map(|id| (id, version)));
        }
        self.released = version;
        true
    }

    /// Names the gateways that have not acknowledged `version`.
    pub fn applied(&self, version: u64) -> Applied {
        let behind = self.behind(version).map(|contact| contact.identity.name.clone());
        Applied { gateways_out_of_contact: behind.collect() }
    }

    /// Names the gateways that keep an operation of `kind` from the step after `version`.
    pub fn holding_up(&self, version: u64, kind: OperationKind, now: Instant) -> Vec<String> {
        let holds_up = |contact: &&GatewayContact| match contact.is_awaited(now) {
            true => contact.acknowledged < version,
            false => contact.is_lost(now) && waits_for_absent_gateways(kind),
        };
        let running = self.contacts.values().filter(|contact| !contact.stopped);
        running.filter(holds_up).map(|contact| contact.identity.name.clone()).collect()
    }

    /// Names the gateways that are out of contact, and may still be serving.
    pub fn absent(&self, now: Instant) -> Vec<String> {
        let absent = self.contacts.values().filter(|it| it.is_lost(now));
        absent.map(|contact| contact.identity.name.clone()).collect()
    }

    /// The ids of the gateways that the next step of an operation of `kind` may leave behind.
    pub fn excused(&self, kind: OperationKind, now: Instant) -> Vec<String> {
        let absent = self.contacts.values().filter(|contact| !contact.is_awaited(now));
        let excused = absent.filter(|_| !waits_for_absent_gateways(kind));
        excused.map(|contact| contact.identity.id.clone()).collect()
    }

    /// Whether `version` has been released, and no gateway but the `excused` went on without it.
    pub fn is_unanimous(&self, version: u64, excused: &[String]) -> bool {
        let is_left_behind =
            |(id, lapsed): (&String, &u64)| *lapsed >= version && !excused.contains(id);
        self.released >= version && !self.lapsed.iter().any(is_left_behind)
    }

    fn next_report_version(&mut self, time: DateTime<Utc>) -> u64 {
        // From the clock, so that a number from before a restart is not given again.
        self.report_version = (self.report_version + 1).max(time.timestamp_millis().unsigned_abs());
        self.report_version
    }

    /// Numbers `sweep` and sends it to the gateways. `begins` names a new sweep in it.
    pub fn publish_sweep(
        &mut self,
        sweep: &mut SweepUsage,
        begins: bool,
        now: Instant,
        time: DateTime<Utc>,
    ) {
        sweep.version = self.next_report_version(time);
        if begins {
            sweep.begun = sweep.version;
        }
        let gateways = self.contacts.values().filter(|it| it.bucket().is_none());
        sweep.gateways = gateways.filter(|it| it.is_awaited(now)).count().max(1) as u32;
        sweep.clients = self.clients_by_bucket().into_iter().collect();
        self.sweeps.insert(sweep.cluster, Arc::new(sweep.clone()));
        self.sweeps.retain(|id, _| self.history.newest().clusters.get(*id).is_some());
    }

    /// Sends the figures of a cluster's buckets to the gateways. False if they are as before.
    pub fn publish_usage(
        &mut self,
        cluster: ClusterId,
        buckets: Vec<(BucketId, BucketStats)>,
        time: DateTime<Utc>,
    ) -> bool {
        if self.usage.get(&cluster).is_some_and(|last| last.buckets == buckets) {
            return false;
        }
        let report = UsageReport { cluster, version: self.next_report_version(time), buckets };
        self.usage.insert(cluster, Arc::new(report));
        self.usage.retain(|id, _| self.history.newest().clusters.get(*id).is_some());
        true
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::link::GatewayIdentity;

    use super::*;

    /// With version 2 published, which `a` has acknowledged and `b` has not. `b` called first.
    fn rollout(start: Instant) -> Rollout {
        let mut rollout = Rollout::default();
        rollout.publish(Snapshot { version: 2, ..Snapshot::default() });
        call(&mut rollout, "b", 1, start);
        call(&mut rollout, "a", 2, start + RECHECK);
        rollout
    }

    fn call(rollout: &mut Rollout, id: &str, version: u64, now: Instant) -> FollowCall {
        let gateway =
            GatewayIdentity { id: id.into(), name: id.into(), ..GatewayIdentity::default() };
        let position =
            Position { gateway, received: version, acknowledged: version, ..Position::default() };
        rollout.follow(position, now, DateTime::default()).unwrap()
    }

    #[test]
    fn a_version_is_released_once_every_gateway_in_contact_has_acknowledged_it() {
        let now = Instant::now();
        let mut rollout = rollout(now);
        rollout.release(now, true);
        assert_eq!(
            (rollout.released(), rollout.holding_up(2, OperationKind::Refill, now)),
            (1, vec!["b".into()])
        );
        let last = call(&mut rollout, "b", 2, now);
        assert!(last.has_advanced && rollout.release(now, false) && rollout.is_unanimous(2, &[]));
        assert!(rollout.has_news(&last));
        assert_eq!(rollout.answer(last), Update { released: 2, ..Update::default() });
    }

    #[test]
    fn the_nodes_that_a_gateway_reaches_stand_until_it_lists_them_again() {
        let (mut rollout, node) = (Rollout::default(), memdeck_model::names::NodeId(1));
        let mut known = |reaches, reaches_as_before| {
            let position = Position { reaches, reaches_as_before, ..Position::default() };
            rollout.follow(position, Instant::now(), DateTime::default()).unwrap();
            rollout.contacts[""].reaches.len()
        };
        assert_eq!(
            [known(vec![node], false), known(vec![], true), known(vec![], false)],
            [1, 1, 0]
        );
    }

    #[test]
    fn a_gateway_that_cannot_move_buckets_is_sent_those_that_move_as_suspended() {
        let moving = BucketRoute { slot_seed: Some(1), ..BucketRoute::default() };
        let buckets = vec![moving, BucketRoute { id: BucketId(1), ..BucketRoute::default() }];
        for (moves_buckets, mode) in [(false, BucketMode::Suspended), (true, BucketMode::ReadWrite)]
        {
            let mut rollout = Rollout::default();
            rollout.publish(Snapshot {
                version: 1,
                buckets: buckets.clone().into(),
                ..Snapshot::default()
            });
            let position = Position { moves_buckets, ..Position::default() };
            let call = rollout.follow(position, Instant::now(), DateTime::default()).unwrap();
            let sent = rollout.answer(call).snapshot.unwrap();
            assert_eq!((sent.buckets[0].mode, sent.buckets[1].mode), (mode, BucketMode::ReadWrite));
            assert_eq!(rollout.outdated().is_empty(), moves_buckets);
        }
    }

    #[test]
    fn a_release_past_a_silent_gateway_needs_the_lease_and_is_not_unanimous() {
        let start = Instant::now();
        let (mut rollout, now) = (rollout(start), start + CONTACT_LIMIT);
        assert!(!rollout.release(now, false) && rollout.release(now, true));
        for (kind, goes_on) in [(OperationKind::Rebalance, false), (OperationKind::Refill, true)] {
            assert_eq!(rollout.is_unanimous(2, &rollout.excused(kind, now)), goes_on);
            assert_eq!(rollout.holding_up(2, kind, now).is_empty(), goes_on);
        }
    }
}
