//! Limits the changes that tenants and cache clients ask for, and has them take turns.
//!
//! They run one at a time, tenant after tenant. So together they hold one connection to Postgres,
//! and an operator's change or a failover waits behind one of them at most. Their snapshot is
//! built after the lock is given up, once for all the changes that are committed by then.

use std::{
    collections::HashMap,
    ops::{Deref, DerefMut},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use memdeck_model::{
    gateways::Applied,
    link::TOO_MANY_FLUSHES,
    names::BucketId,
    problem::{Problem, ProblemKind},
};
use tokio::{
    sync::{Mutex as AsyncMutex, MutexGuard, OwnedMutexGuard},
    time::{sleep, timeout},
};

use crate::{
    Actor, Control, Result,
    access::Permission,
    lock,
    store::{Change, OrProblem},
};

/// Each [`Requester`] may make this many changes at once, and then one in each [`INTERVAL`].
const BURST: u32 = 100;
const INTERVAL: Duration = Duration::from_millis(500);
/// A change past that rate is delayed, so that a script is slowed and not broken. One that would be
/// delayed for longer than this is refused.
const MAX_DELAY: Duration = Duration::from_secs(4);
/// The longest wait for a turn.
const TURN_WAIT: Duration = Duration::from_secs(8);

/// Whose limit a change counts against.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Requester {
    /// The admins of the tenant with this id.
    Tenant(i64),
    /// The clients of the bucket with this name, and the holders of its secret.
    Bucket(String),
}

#[derive(Default)]
pub(crate) struct TenantQueue {
    /// When each has its whole burst again. One that has it is not listed.
    rested_at: Mutex<HashMap<Requester, Instant>>,
    /// The tenants that have a change waiting.
    tenants: Mutex<HashMap<i64, Arc<AsyncMutex<()>>>>,
    turn: AsyncMutex<()>,
    publishing: AsyncMutex<()>,
    /// For the buckets flushed lately by `flush_all`: when that began, and its snapshot.
    flushes: Mutex<HashMap<BucketId, (Instant, u64)>>,
}

pub(super) struct Turn<'a> {
    _of_all: MutexGuard<'a, ()>,
    _of_tenant: OwnedMutexGuard<()>,
}

impl TenantQueue {
    /// Counts a change and gives how long it must wait, or refuses it.
    pub(super) fn admit(&self, requester: Requester, now: Instant) -> Result<Duration> {
        let mut rested_at = lock(&self.rested_at);
        rested_at.retain(|_, at| *at > now);
        let next: Instant = *rested_at.get(&requester).unwrap_or(&now) + INTERVAL;
        let delay: Duration = next.saturating_duration_since(now + INTERVAL * BURST);
        if delay <= MAX_DELAY {
            rested_at.insert(requester, next);
            return Ok(delay);
        }
        let rate: u128 = 1000 / INTERVAL.as_millis();
        let what: String = match requester {
            Requester::Tenant(_) => "Too many changes. A tenant may change its buckets".to_owned(),
            Requester::Bucket(name) => {
                format!("{TOO_MANY_FLUSHES} The bucket {name} may be flushed")
            }
        };
        let message = format!(
            "{what} {BURST} times at once, and then {rate} times a second. Try again in 1 s."
        );
        Err(Problem::new(ProblemKind::Throttled, message))
    }

    pub(super) async fn await_turn(&self, tenant: i64) -> Result<Turn<'_>> {
        let own: Arc<AsyncMutex<()>> = {
            let mut tenants = lock(&self.tenants);
            tenants.retain(|_, queue| Arc::strong_count(queue) > 1);
            Arc::clone(tenants.entry(tenant).or_default())
        };
        let waiting = async {
            let _of_tenant = own.lock_owned().await;
            Turn { _of_all: self.turn.lock().await, _of_tenant }
        };
        timeout(TURN_WAIT, waiting).await.map_err(|_| {
            let message =
                "Too many changes of buckets are waiting. Nothing was changed; try again.";
            Problem::new(ProblemKind::Throttled, message)
        })
    }

    pub(super) fn note_flush(&self, bucket: BucketId, began: Instant, version: u64) {
        let mut flushes = lock(&self.flushes);
        flushes.retain(|_, (earlier, _)| began < *earlier + TURN_WAIT);
        flushes.insert(bucket, (began, version));
    }

    /// The snapshot of a flush that began after `asked`. It removes all that was stored by then.
    pub(super) fn flush_since(&self, bucket: BucketId, asked: Instant) -> Option<u64> {
        let (began, version) = *lock(&self.flushes).get(&bucket)?;
        (began > asked).then_some(version)
    }
}

/// A change of buckets. An operator's has no turn to wait for.
pub(super) struct BucketTransaction<'a> {
    control: &'a Control,
    change: Change<'a>,
    turn: Option<Turn<'a>>,
}

impl<'a> Deref for BucketTransaction<'a> {
    type Target = Change<'a>;

    fn deref(&self) -> &Change<'a> {
        &self.change
    }
}

impl<'a> DerefMut for BucketTransaction<'a> {
    fn deref_mut(&mut self) -> &mut Change<'a> {
        &mut self.change
    }
}

impl BucketTransaction<'_> {
    /// Commits, and waits until every gateway in contact has acknowledged.
    pub async fn apply(self) -> Result<Applied> {
        let Some(turn) = self.turn else { return self.change.apply().await };
        let version: u64 = commit_unpublished(self.change).await?;
        drop(turn);
        self.control.await_in_force(version).await
    }
}

/// Gives the version of the first snapshot that has the change.
pub(super) async fn commit_unpublished(mut change: Change<'_>) -> Result<u64> {
    let query = sqlx::query_scalar(
        "update installation set snapshot_version = snapshot_version + 1 returning snapshot_version",
    );
    let version: i64 = query.fetch_one(change.db()).await.or_problem()?;
    change.commit().await.map(|()| version as u64)
}

impl Control {
    /// Authorizes `actor` to manage buckets, and begins a change.
    pub(super) async fn change_buckets<'a>(
        &'a self,
        actor: &'a Actor,
    ) -> Result<BucketTransaction<'a>> {
        actor.require(Permission::ManageBuckets)?;
        self.change_buckets_as(actor, actor.tenant_id().map(Requester::Tenant)).await
    }

    /// For a caller that has authorized `actor`.
    pub(super) async fn change_buckets_as<'a>(
        &'a self,
        actor: &'a Actor,
        requester: Option<Requester>,
    ) -> Result<BucketTransaction<'a>> {
        let mut turn: Option<Turn<'a>> = None;
        let requester = requester.filter(|_| !self.is_dry_run());
        if let Some((requester, tenant)) = requester.zip(actor.tenant_id()) {
            sleep(self.0.tenant_queue.admit(requester, Instant::now())?).await;
            turn = Some(self.0.tenant_queue.await_turn(tenant).await?);
        }
        Ok(BucketTransaction { control: self, change: self.unchecked_change(actor).await?, turn })
    }

    /// Publishes the committed `version` or a later one, and waits for the gateways in contact.
    pub(super) async fn await_in_force(&self, version: u64) -> Result<Applied> {
        let publish = async {
            let _alone = self.0.tenant_queue.publishing.lock().await;
            if self.0.hub.snapshot().version < version {
                self.refresh_snapshot().await
            } else {
                Ok(())
            }
        };
        timeout(TURN_WAIT, publish).await.unwrap_or_else(|_| {
            let message =
                "The change is stored, but Postgres is too slow to say when it is in force.";
            Err(Problem::new(ProblemKind::Unavailable, message))
        })?;
        Ok(self.0.hub.await_acknowledgements(version).await)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_requester_has_a_burst_and_then_a_rate_of_its_own() {
        let (queue, start) = (TenantQueue::default(), Instant::now());
        let admitted = |tenant: i64, seconds: u64| {
            let now = start + Duration::from_secs(seconds);
            let delays = (0..999).filter_map(|_| queue.admit(Requester::Tenant(tenant), now).ok());
            let (at_once, delayed): (Vec<_>, Vec<_>) = delays.partition(Duration::is_zero);
            (at_once.len(), delayed.len())
        };
        assert_eq!(
            [admitted(1, 0), admitted(2, 0), admitted(1, 7), admitted(1, 999)],
            [(100, 8), (100, 8), (6, 8), (100, 8)]
        );
    }

    #[test]
    fn only_a_flush_that_began_later_stands_in_for_another() {
        let (queue, began) = (TenantQueue::default(), Instant::now() + INTERVAL);
        queue.note_flush(BucketId(1), began, 7);
        assert_eq!(queue.flush_since(BucketId(1), began - INTERVAL), Some(7));
        assert_eq!(queue.flush_since(BucketId(1), began), None);
        assert_eq!(queue.flush_since(BucketId(2), began - INTERVAL), None);
    }
}
