//! Typed gets, puts and deletes, and optimistic updates.

use std::time::Duration;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Cache, Error, Result, Value,
    envelope::{self, Envelope, Stamps},
    items::KeyState,
    local::{LocalCache, ReadStart},
    wire::StoreCondition,
};

/// The most keys in one round trip.
const BATCH_KEYS: usize = 1000;

/// The state in which [`Cache::get_versioned`] found a key, with or without a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    condition: StoreCondition,
    stamps: Stamps,
}

impl Cache {
    /// The value of `key`, which may be any text. While its nodes are down, it is a miss.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// #[derive(Clone, serde::Serialize, serde::Deserialize)]
    /// struct Book { title: String }
    ///
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// cache.put("book:1", &Book { title: "Kim".into() }, Duration::from_secs(60)).await?;
    /// let one: Option<Book> = cache.get("book:1").await?;
    /// let many: Vec<Option<Book>> = cache.get_many(&["book:1", "book:2"]).await?;
    /// cache.delete("book:1").await?;
    /// # Ok(()) }
    /// ```
    pub async fn get<T: Value>(&self, key: &str) -> Result<Option<T>> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    /// The values of `keys`, in their order, in one round trip for each thousand.
    pub async fn get_many<T: Value>(&self, keys: &[impl AsRef<str>]) -> Result<Vec<Option<T>>> {
        let keys: Vec<String> = keys.iter().map(|key| self.key(key.as_ref())).collect();
        let mut values: Vec<Option<T>> = keys.iter().map(|key| self.get_local(key)).collect();
        let missing: Vec<usize> = (0..keys.len()).filter(|at| values[*at].is_none()).collect();
        for places in missing.chunks(BATCH_KEYS) {
            let wanted: Vec<&str> = places.iter().map(|at| keys[*at].as_str()).collect();
            let began = self.moment();
            let (entries, _) = self.core.look(&wanted, &self.markers, false).await?;
            for (at, entry) in places.iter().zip(entries) {
                values[*at] = self.decode(&keys[*at], &entry, began)?;
            }
        }
        Ok(values)
    }

    /// Stores `value`, whatever the key held, and whoever has locked it. `ttl` is rounded up to
    /// seconds, and [`Duration::MAX`] is for ever.
    pub async fn put<T>(&self, key: &str, value: &T, ttl: Duration) -> Result<()>
    where
        T: Serialize + ?Sized,
    {
        let body = self.pack(value)?;
        let (_, stamps) = self.core.look(&[], &self.markers, true).await?;
        let envelope = Envelope { holder: 0, stamps, body };
        self.core.store(&self.key(key), &envelope, ttl, StoreCondition::Always).await.map(drop)
    }

    /// Removes the value, if there is one.
    pub async fn delete(&self, key: &str) -> Result<()> {
        self.core.delete(&self.key(key), None).await.map(drop)
    }

    /// The value of `key`, never from the local cache, and its version for [`Self::put_if`].
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # use memdeck_client::Error;
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// loop {
    ///     let (visits, version) = cache.get_versioned::<u64>("visits").await?;
    ///     match cache.put_if("visits", &(visits.unwrap_or(0) + 1), Duration::MAX, version).await {
    ///         Err(Error::Conflict) => continue,
    ///         done => return done,
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn get_versioned<T: DeserializeOwned>(
        &self,
        key: &str,
    ) -> Result<(Option<T>, Version)> {
        let (entry, stamps) = self.core.look_at(&self.key(key), &self.markers, true).await?;
        let (value, condition) = (entry.value()?, entry.unchanged());
        let stamps = entry.envelope.map_or(stamps, |envelope| envelope.stamps);
        Ok((value, Version { condition, stamps }))
    }

    /// Stores `value` if the key is still as `version` found it, and keeps its tags. Otherwise it
    /// fails with [`Error::Conflict`], as it also does if the key has moved to another node.
    pub async fn put_if<T: Serialize + ?Sized>(
        &self,
        key: &str,
        value: &T,
        ttl: Duration,
        version: Version,
    ) -> Result<()> {
        let envelope = Envelope { holder: 0, stamps: version.stamps, body: self.pack(value)? };
        let (_, stamps) = self.core.look(&[], &envelope.markers(), false).await?;
        let is_stored = stamps == envelope.stamps
            && self.core.store(&self.key(key), &envelope, ttl, version.condition).await?;
        if is_stored { Ok(()) } else { Err(Error::Conflict) }
    }

    pub(crate) fn pack<T: Serialize + ?Sized>(&self, value: &T) -> Result<Bytes> {
        envelope::pack(value, self.core.dialer.settings.compress_above)
    }

    pub(crate) fn get_local<T: Value>(&self, key: &str) -> Option<T> {
        self.core.local.as_ref()?.get(key, &self.markers)
    }

    /// Take one before a read whose result may go into the local cache.
    pub(crate) fn moment(&self) -> Option<ReadStart> {
        self.core.local.as_deref().and_then(LocalCache::moment)
    }

    /// The entry's value, which the local cache then has too.
    pub(crate) fn decode<T: Value>(
        &self,
        key: &str,
        entry: &KeyState,
        began: Option<ReadStart>,
    ) -> Result<Option<T>> {
        let value: Option<T> = entry.value()?;
        if let (Some(local), Some(began), Some(value), Some(envelope)) =
            (&self.core.local, began, &value, &entry.envelope)
        {
            local.insert(key, value.clone(), &envelope.stamps, entry.ttl, began);
        }
        Ok(value)
    }
}
