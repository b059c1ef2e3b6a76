//! Optimistic updates.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Cache, Error, Result,
    envelope::{Envelope, Stamps},
    wire::StoreCondition,
};

/// The state in which [`Cache::get_versioned`] found a key, with or without a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    condition: StoreCondition,
    stamps: Stamps,
}

impl Cache {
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
}
