//! The snapshot protocol towards routing clients. Each follows the *view* of one bucket: a snapshot
//! of that bucket alone, with the version in which it last changed.
//!
//! A client serves only under a lease that ends before the wait for it does. So one that is silent
//! has stopped, and is dropped from the list.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use chrono::{DateTime, Utc};
use memdeck_model::{
    link::{CONTACT_LIMIT, Position, Update},
    names::{BucketId, ClusterId},
    problem::Problem,
    routing::Snapshot,
    routing_clients::{MAX_BUCKET_CLIENTS, MAX_ROUTING_CLIENTS},
};

use super::Rollout;
use crate::{
    bucket_view::{snapshot_of_bucket, sweep_of_bucket, usage_of_bucket},
    contact::GatewayContact,
};

/// A routing client's follow call that awaits its answer.
pub struct ClientCall {
    bucket: BucketId,
    position: Position,
    /// Whether it may allow a release.
    pub has_advanced: bool,
}

impl Rollout {
    /// Notes where a client of `bucket` stands. Any answer to the call renews its lease.
    pub fn follow_client(
        &mut self,
        bucket: BucketId,
        mut position: Position,
        now: Instant,
        time: DateTime<Utc>,
    ) -> Result<ClientCall, Problem> {
        let id: String = position.gateway.id.clone();
        if position.leaving {
            let has_advanced: bool = self.contacts.remove(&id).is_some();
            return Ok(ClientCall { bucket, position, has_advanced });
        }
        let is_new: bool = !self.contacts.contains_key(&id);
        if is_new {
            self.admit_client(bucket)?;
        }
        let whole: &Snapshot = self.history.newest();
        if position.installation != whole.installation {
            (position.received, position.acknowledged, position.released) = (0, 0, 0);
        }
        self.views.entry(bucket).or_insert_with(|| Arc::new(snapshot_of_bucket(whole, bucket)));
        // By the first release an earlier leader's leases are over. So a client that is not listed
        // has none, and will begin with the view in the answer.
        let acknowledged: u64 = match is_new && self.released > 0 {
            true => whole.version,
            false => self.version_for_client(bucket, position.acknowledged),
        };
        let contact: &mut GatewayContact = self.contacts.entry(id).or_default();
        // It may have been counted with versions after its view's, up to the next view.
        let acknowledged: u64 = acknowledged.max(contact.acknowledged);
        let has_advanced: bool = contact.acknowledged != acknowledged;
        let since: Instant = contact.behind_since.filter(|_| !has_advanced).unwrap_or(now);
        let behind_since: Option<Instant> = (acknowledged < whole.version).then_some(since);
        // Its lease runs out, as it would hold up every release for as long as it calls.
        if behind_since.is_some_and(|since| now >= since + CONTACT_LIMIT) {
            return Err(Problem::conflict("gateway", "The client has not taken its snapshot."));
        }
        *contact = GatewayContact {
            identity: position.gateway.clone(),
            acknowledged,
            awaited_until: Some(now + CONTACT_LIMIT),
            behind_since,
            heard: true,
            last_contact_at: time,
            problems: position.problems.clone(),
            load: contact.load.take(),
            ..GatewayContact::default()
        };
        Ok(ClientCall { bucket, position, has_advanced })
    }

    fn admit_client(&self, bucket: BucketId) -> Result<(), Problem> {
        let counts: BTreeMap<BucketId, u32> = self.clients_by_bucket();
        let message = if counts.get(&bucket).is_some_and(|it| *it as usize >= MAX_BUCKET_CLIENTS) {
            format!("The bucket has {MAX_BUCKET_CLIENTS} routing clients already. Use a gateway.")
        } else if counts.values().sum::<u32>() as usize >= MAX_ROUTING_CLIENTS {
            format!("There are {MAX_ROUTING_CLIENTS} routing clients already. Use a gateway.")
        } else {
            return Ok(());
        };
        Err(Problem::conflict("gateway", message))
    }

    pub(super) fn clients_by_bucket(&self) -> BTreeMap<BucketId, u32> {
        let mut counts: BTreeMap<BucketId, u32> = BTreeMap::new();
        for bucket in self.contacts.values().filter(|it| it.heard).filter_map(|it| it.bucket()) {
            *counts.entry(bucket).or_default() += 1;
        }
        counts
    }

    /// The version that a client's `version` stands for: the newest, if its view is the newest.
    pub fn version_for_client(&self, bucket: BucketId, version: u64) -> u64 {
        let is_newest: bool = self.views.get(&bucket).is_some_and(|view| view.version == version);
        if is_newest { self.history.newest().version } else { version }
    }

    /// Whether to answer `call` at once.
    pub fn has_news_for_client(&self, ClientCall { bucket, position, .. }: &ClientCall) -> bool {
        let Some(view) = self.views.get(bucket).filter(|_| !position.leaving) else { return true };
        let seen: u64 = position.usage_version.unwrap_or(u64::MAX);
        view.version != position.received
            || self.released.min(view.version) > position.released
            || self.usage_version_of(view) > seen
    }

    /// That of the newest report on one of the view's clusters.
    fn usage_version_of(&self, view: &Snapshot) -> u64 {
        let versions = view.clusters.iter().flat_map(|cluster| {
            let sweep: Option<u64> = self.sweeps.get(&cluster.id).map(|it| it.version);
            sweep.into_iter().chain(self.usage.get(&cluster.id).map(|it| it.version))
        });
        versions.max().unwrap_or(0)
    }

    /// It fails if the client has been dropped since the call came, as no lease may be given then.
    pub fn answer_client(&self, call: &ClientCall) -> Result<Update, Problem> {
        let ClientCall { bucket, position, .. } = call;
        if position.leaving {
            return Ok(Update::default());
        }
        let is_listed: bool = self.contacts.contains_key(&position.gateway.id);
        let lapsed = || Problem::conflict("gateway", "The call took longer than a lease.");
        let view: &Arc<Snapshot> =
            self.views.get(bucket).filter(|_| is_listed).ok_or_else(lapsed)?;
        // A client that is ahead, after a restore of Postgres, refuses this and takes no lease.
        let snapshot = (view.version != position.received).then(|| Arc::clone(view));
        let usage_version: u64 = self.usage_version_of(view);
        // A new view may have another cluster, whose reports the client has never had.
        let is_news: bool = snapshot.is_some() || position.usage_version != Some(usage_version);
        let clusters: Vec<ClusterId> =
            view.clusters.iter().map(|cluster| cluster.id).filter(|_| is_news).collect();
        let sweeps = clusters.iter().filter_map(|id| self.sweeps.get(id));
        let usage = clusters.iter().filter_map(|id| self.usage.get(id));
        Ok(Update {
            snapshot,
            released: self.released.min(view.version),
            usage_version,
            sweeps: sweeps.map(|it| Arc::new(sweep_of_bucket(it, *bucket))).collect(),
            usage: usage.map(|it| Arc::new(usage_of_bucket(it, *bucket))).collect(),
            ..Update::default()
        })
    }

    /// Call with each new snapshot. The clients of a bucket that it leaves alone have it already.
    pub(super) fn update_views(&mut self, before: &Snapshot) {
        if self.views.is_empty() {
            return;
        }
        let whole: &Snapshot = self.history.newest();
        let has_same_clusters: bool = whole.clusters.changes_since(&before.clusters).is_empty();
        for (bucket, view) in &mut self.views {
            if has_same_clusters && whole.bucket(*bucket) == before.bucket(*bucket) {
                continue;
            }
            let new: Snapshot = snapshot_of_bucket(whole, *bucket);
            if (&new.buckets, &new.clusters) != (&view.buckets, &view.clusters) {
                *view = Arc::new(new);
            }
        }
        for contact in self.contacts.values_mut() {
            let view = contact.bucket().and_then(|bucket| self.views.get(&bucket));
            if view.is_some_and(|view| contact.acknowledged >= view.version) {
                contact.acknowledged = whole.version;
            }
        }
    }

    /// Only while no other control server can lead: a client that is silent here may follow that.
    pub(super) fn drop_silent_clients(&mut self, now: Instant) {
        self.contacts.retain(|_, contact| contact.is_awaited(now) || contact.bucket().is_none());
        if !self.views.is_empty() {
            let followed: BTreeMap<BucketId, u32> = self.clients_by_bucket();
            self.views.retain(|bucket, _| followed.contains_key(bucket));
        }
    }

    /// The clients that may be writing to a bucket with notifications.
    pub fn notifying_clients(&self) -> Vec<(String, BucketId)> {
        let notifies = |bucket: &BucketId| {
            let known: &Snapshot = self.views.get(bucket).unwrap_or(self.history.newest());
            known.bucket(*bucket).is_some_and(|route| route.notifications)
        };
        let clients = self.contacts.iter();
        clients.filter_map(|(id, it)| Some((id.clone(), it.bucket().filter(notifies)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use memdeck_model::{
        link::{GatewayIdentity, SweepUsage},
        operations::OperationKind,
        routing::{BucketRoute, ClusterRoute},
        routing_clients::client_id,
    };

    use super::*;

    const OWN: BucketId = BucketId(1);

    fn snapshot(version: u64, namespaces: [u64; 2]) -> Snapshot {
        let bucket = |id: i64| BucketRoute {
            id: BucketId(id),
            namespace: namespaces[id as usize - 1],
            ..BucketRoute::default()
        };
        let (clusters, buckets) = (vec![ClusterRoute::default()], vec![bucket(1), bucket(2)]);
        Snapshot {
            version,
            clusters: clusters.into(),
            buckets: buckets.into(),
            ..Snapshot::default()
        }
    }

    fn call(
        rollout: &mut Rollout,
        (bucket, id): (BucketId, &str),
        version: u64,
        now: Instant,
    ) -> Result<ClientCall, Problem> {
        let gateway = GatewayIdentity { id: client_id(bucket, id), ..GatewayIdentity::default() };
        let (received, acknowledged, released) = (version, version, version);
        let position =
            Position { gateway, received, acknowledged, released, ..Position::default() };
        rollout.follow_client(bucket, position, now, DateTime::default())
    }

    #[test]
    fn only_a_change_of_its_own_bucket_waits_for_a_client_and_only_for_its_lease() {
        let (mut rollout, now) = (Rollout::default(), Instant::now());
        rollout.publish(snapshot(1, [10, 20]));
        let waiting = call(&mut rollout, (OWN, "a"), 1, now).unwrap();
        rollout.publish(snapshot(2, [10, 21]));
        assert!(rollout.release(now, true) && rollout.released() == 2);
        assert!(!rollout.has_news_for_client(&waiting));

        rollout.publish(snapshot(3, [11, 21]));
        assert!(!rollout.release(now, true) && rollout.has_news_for_client(&waiting));
        let sent = rollout.answer_client(&waiting).unwrap().snapshot.unwrap();
        assert_eq!((sent.version, sent.buckets.len()), (3, 1));
        assert_eq!(sent.buckets[0], snapshot(3, [11, 21]).buckets[0]);

        let later = now + CONTACT_LIMIT;
        assert!(!rollout.release(later, false));
        assert!(rollout.holding_up(3, OperationKind::Rebalance, later).is_empty());
        assert!(rollout.absent(later).is_empty());
        assert!(rollout.release(later, true) && rollout.is_unanimous(3, &[]));
        assert!(rollout.contacts.is_empty() && rollout.answer_client(&waiting).is_err());
    }

    #[test]
    fn a_client_that_calls_and_never_acknowledges_loses_its_lease() {
        let (mut rollout, start) = (Rollout::default(), Instant::now());
        rollout.publish(snapshot(1, [10, 20]));
        assert!(rollout.release(start, true));
        call(&mut rollout, (OWN, "a"), 0, start).unwrap();
        rollout.publish(snapshot(2, [10, 21]));
        assert!(rollout.release(start, true));

        rollout.publish(snapshot(3, [11, 21]));
        let outcomes = [0, 1, 2, 3, 4, 5, 6].map(|second| {
            let now = start + Duration::from_secs(second);
            rollout.release(now, true);
            (call(&mut rollout, (OWN, "a"), 0, now).is_ok(), rollout.released())
        });
        let (held, refused, through) = ((true, 2), (false, 2), (true, 3));
        assert_eq!(outcomes, [held, held, held, refused, refused, through, through]);
    }

    #[test]
    fn a_client_shares_the_headroom_of_its_own_bucket_and_hears_of_no_other() {
        let (mut rollout, now) = (Rollout::default(), Instant::now());
        rollout.publish(snapshot(1, [10, 20]));
        let first = call(&mut rollout, (OWN, "a"), 0, now).unwrap();
        call(&mut rollout, (OWN, "b"), 0, now).unwrap();
        call(&mut rollout, (BucketId(2), "a"), 0, now).unwrap();
        let mut sweep = SweepUsage { used: vec![(OWN, 5), (BucketId(2), 6)], ..Default::default() };
        rollout.publish_sweep(&mut sweep, true, now, DateTime::default());
        assert_eq!((sweep.gateways, &sweep.clients[..]), (1, &[(OWN, 2), (BucketId(2), 1)][..]));
        let sent = &rollout.answer_client(&first).unwrap().sweeps[0];
        assert_eq!((&sent.used[..], &sent.clients[..]), (&[(OWN, 5)][..], &[(OWN, 2)][..]));
    }

    #[test]
    fn clients_are_bounded_for_each_bucket_and_in_all() {
        let (mut rollout, now) = (Rollout::default(), Instant::now());
        let mut admitted = |bucket: i64| {
            let ids = (0..=MAX_BUCKET_CLIENTS).map(|id| id.to_string());
            ids.filter(|id| call(&mut rollout, (BucketId(bucket), id), 0, now).is_ok()).count()
        };
        assert_eq!([1, 2, 3, 4, 5, 6].map(&mut admitted), [200, 200, 200, 200, 200, 0]);
        assert!(rollout.follow(Position::default(), now, DateTime::default()).is_ok());
    }
}
