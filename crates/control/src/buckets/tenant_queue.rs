//! Limits the changes that tenants and cache clients ask for, and has them take turns.
//!
//! They run one at a time, tenant after tenant. So together they hold one connection to Postgres,
//! and an operator's change or a failover waits behind one of them at most. Their snapshot is
//! built after the lock is given up, once for all the changes that are committed by then.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use governor::{
    Quota, RateLimiter,
    clock::{Clock, MonotonicClock},
    middleware::StateInformationMiddleware,
    state::keyed::HashMapStateStore,
};
use memdeck_model::{
    link::TOO_MANY_FLUSHES,
    names::BucketId,
    problem::{Problem, ProblemKind},
};
use memdeck_store::Result;
use memdeck_supervisor::lock;
use tokio::{
    sync::{Mutex as AsyncMutex, MutexGuard, OwnedMutexGuard},
    time::timeout,
};

/// Each [`Requester`] may make this many changes at once, and then [`RATE`] a second.
const BURST: u32 = 100;
const RATE: NonZeroU32 = NonZeroU32::new(2).unwrap();
/// So many changes past that rate are delayed, so that a script is slowed and not broken. Those
/// that would wait longer than they do are refused.
const DELAYED: u32 = 8;
/// The longest wait for a turn.
const QUEUE_WAIT: Duration = Duration::from_secs(8);

/// Whose limit a change counts against.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Requester {
    /// The admins of the tenant with this id.
    Tenant(i64),
    /// The clients of the bucket with this name, and the holders of its secret.
    Bucket(String),
}

type Limiter<C> =
    RateLimiter<Requester, HashMapStateStore<Requester>, C, StateInformationMiddleware>;

pub(crate) struct TenantQueue {
    pub(super) limiter: Limiter<MonotonicClock>,
    /// The tenants that have a change waiting.
    tenants: Mutex<HashMap<i64, Arc<AsyncMutex<()>>>>,
    global: AsyncMutex<()>,

    /// For the buckets flushed lately by `flush_all`: when that began, and its snapshot.
    flushes: Mutex<HashMap<BucketId, (Instant, u64)>>,
}

pub(crate) struct QueuePermit<'a> {
    _global: MutexGuard<'a, ()>,
    _of_tenant: OwnedMutexGuard<()>,
}

fn limiter<C: Clock>(clock: C) -> Limiter<C> {
    const QUOTA: NonZeroU32 = NonZeroU32::new(BURST + DELAYED).unwrap();
    let quota = Quota::per_second(RATE).allow_burst(QUOTA);
    RateLimiter::hashmap_with_clock(quota, clock).with_middleware()
}

/// Counts a change and gives how long it must wait, or refuses it.
pub(crate) fn admit<C: Clock>(limiter: &Limiter<C>, requester: Requester) -> Result<Duration> {
    limiter.retain_recent();
    if let Ok(state) = limiter.check_key(&requester) {
        let ahead: u32 = DELAYED.saturating_sub(state.remaining_burst_capacity());
        return Ok(state.quota().replenish_interval() * ahead);
    }
    let what: String = match requester {
        Requester::Tenant(_) => "Too many changes. A tenant may change its buckets".to_owned(),
        Requester::Bucket(name) => format!("{TOO_MANY_FLUSHES} The bucket {name} may be flushed"),
    };
    let message =
        format!("{what} {BURST} times at once, and then {RATE} times a second. Try again in 1 s.");
    Err(Problem::new(ProblemKind::Throttled, message))
}

impl TenantQueue {
    pub fn new() -> Self {
        let (tenants, global, flushes) = Default::default();
        Self { limiter: limiter(MonotonicClock), tenants, global, flushes }
    }

    pub(super) async fn acquire(&self, tenant: i64) -> Result<QueuePermit<'_>> {
        let own: Arc<AsyncMutex<()>> = {
            let mut tenants = lock(&self.tenants);
            tenants.retain(|_, queue| Arc::strong_count(queue) > 1);
            Arc::clone(tenants.entry(tenant).or_default())
        };
        let waiting = async {
            let _of_tenant = own.lock_owned().await;
            QueuePermit { _global: self.global.lock().await, _of_tenant }
        };
        timeout(QUEUE_WAIT, waiting).await.map_err(|_| {
            let message =
                "Too many changes of buckets are waiting. Nothing was changed; try again.";
            Problem::new(ProblemKind::Throttled, message)
        })
    }

    pub(super) fn note_flush(&self, bucket: BucketId, began: Instant, version: u64) {
        let mut flushes = lock(&self.flushes);
        flushes.retain(|_, (earlier, _)| began < *earlier + QUEUE_WAIT);
        flushes.insert(bucket, (began, version));
    }

    /// The snapshot of a flush that began after `asked`. It removes all that was stored by then.
    pub(super) fn flush_since(&self, bucket: BucketId, asked: Instant) -> Option<u64> {
        let (began, version) = *lock(&self.flushes).get(&bucket)?;
        (began > asked).then_some(version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_requester_has_a_burst_and_then_a_rate_of_its_own() {
        let clock = governor::clock::FakeRelativeClock::default();
        let limiter = limiter(clock.clone());
        let admitted = |tenant: i64, seconds_later: u64| {
            clock.advance(Duration::from_secs(seconds_later));
            let delays = (0..999).filter_map(|_| admit(&limiter, Requester::Tenant(tenant)).ok());
            let (at_once, delayed): (Vec<_>, Vec<_>) = delays.partition(Duration::is_zero);
            assert_eq!(delayed.last(), Some(&Duration::from_secs(4)));
            (at_once.len(), delayed.len())
        };
        assert_eq!(
            [admitted(1, 0), admitted(2, 0), admitted(1, 7), admitted(1, 999)],
            [(100, 8), (100, 8), (6, 8), (100, 8)]
        );
    }

    #[test]
    fn only_a_flush_that_began_later_stands_in_for_another() {
        let (queue, began) = (TenantQueue::new(), Instant::now() + QUEUE_WAIT);
        queue.note_flush(BucketId(1), began, 7);
        assert_eq!(queue.flush_since(BucketId(1), began - QUEUE_WAIT), Some(7));
        assert_eq!(queue.flush_since(BucketId(1), began), None);
        assert_eq!(queue.flush_since(BucketId(2), began - QUEUE_WAIT), None);
    }
}
