//! Pessimistic locks. A lock is an item beside its key, which the node expires. Whoever gets it
//! also writes their name into the value's item, which fences off every earlier holder: a write of
//! theirs that is still on its way no longer has the item's CAS value.

use std::{
    fmt,
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Cache, Error, Result,
    envelope::{Envelope, Stamps},
    items::{HeldItem, TRIES},
    keys,
    wire::StoreCondition,
};

const LONGEST_LOCK: Duration = Duration::from_secs(24 * 3600);
/// A node's clock ticks in seconds, so it can expire an item up to this much early.
const TICK: Duration = Duration::from_secs(1);

/// The right to write a key next, from [`Cache::get_and_lock`]. Dropping it unlocks in the
/// background.
#[must_use]
pub struct Lock {
    cache: Cache,
    key: String,
    claim: HeldItem,
    /// What the value's item was marked with.
    fence: Envelope,
    expires: Instant,
}

impl Cache {
    /// The value of `key`, and a lock on it that expires after `hold`, or a day at most. It fails
    /// at once with [`Error::Locked`] if someone else has the lock. Others may have to wait up to
    /// 2 s past a lock's expiry.
    ///
    /// The key need not have a value. One that it has lives at least as long as the lock. Plain
    /// reads ignore the lock, and a plain put or an invalidation breaks it.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// let (stock, lock) = cache.get_and_lock::<u32>("stock", Duration::from_secs(5)).await?;
    /// match stock {
    ///     Some(left @ 1..) => lock.put_and_unlock(&(left - 1), Duration::MAX).await?,
    ///     _ => lock.unlock().await?,
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn get_and_lock<T: DeserializeOwned>(
        &self,
        key: &str,
        hold: Duration,
    ) -> Result<(Option<T>, Lock)> {
        let (key, hold) = (self.key(key), hold.min(LONGEST_LOCK));
        let expires = Instant::now() + hold;
        let mut claim = HeldItem::new(&self.core, format!("{key}{}", keys::LOCK), Stamps::new());
        if !claim.acquire(hold + TICK, StoreCondition::Absent).await? {
            return Err(Error::Locked);
        }
        for _ in 0..TRIES {
            let (entry, stamps) = self.core.look_at(&key, &self.markers, true).await?;
            let found =
                entry.envelope.clone().unwrap_or(Envelope { stamps, ..Envelope::default() });
            let ttl = if found.body.is_empty() { Duration::ZERO } else { entry.ttl };
            let mut fence = Envelope { holder: claim.envelope.holder, ..found };
            if Instant::now() >= expires {
                return Err(Error::LockLost);
            }
            entry.value::<serde::de::IgnoredAny>()?;
            if self.core.store(&key, &fence, ttl.max(hold + TICK), entry.unchanged()).await? {
                fence.body.clear();
                let value: Option<T> = entry.value()?;
                return Ok((value, Lock { cache: self.clone(), key, claim, fence, expires }));
            }
        }
        Err(Error::Conflict)
    }
}

impl Lock {
    /// Stores `value`, with the tags that the key had, and unlocks. If the lock has expired or
    /// been broken, it writes nothing and fails with [`Error::LockLost`].
    pub async fn put_and_unlock<T>(mut self, value: &T, ttl: Duration) -> Result<()>
    where
        T: Serialize + ?Sized,
    {
        let (core, expires) = (&self.cache.core, self.expires);
        let (stamps, body) = (self.fence.stamps.clone(), self.cache.pack(value)?);
        let new = Envelope { holder: 0, stamps, body };
        let (lock, _) = core.look_at(&self.claim.key, &[], false).await?;
        let is_in_time = move || Instant::now() < expires;
        let is_stored = lock.is_held_by(self.fence.holder)
            && core.replace_held(&self.key, &self.fence, Some((&new, ttl)), is_in_time).await?;
        // The write stands whether or not this works, and the lock expires by itself.
        self.claim.end(None).await.ok();
        if is_stored { Ok(()) } else { Err(Error::LockLost) }
    }

    /// Unlocks, and leaves the value as it is. A lock that someone else has taken since stays.
    pub async fn unlock(mut self) -> Result<()> {
        self.claim.end(None).await.map(drop)
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Lock").field("key", &self.key).finish_non_exhaustive()
    }
}
