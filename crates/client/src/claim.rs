//! An item that keeps others waiting: a lease or a lock.

use std::{sync::Arc, time::Duration};

use tokio::runtime::Handle;

use crate::{
    Result,
    envelope::{Envelope, Stamps},
    items::new_holder,
    shared::SharedCache,
    wire::StoreCondition,
};

/// If it is dropped while it may be in the bucket, a task removes it.
pub struct HeldItem {
    pub core: Arc<SharedCache>,
    pub key: String,
    pub envelope: Envelope,
    /// Whether it may be in the bucket.
    pub is_stored: bool,
}

impl HeldItem {
    pub fn new(core: &Arc<SharedCache>, key: String, stamps: Stamps) -> Self {
        let envelope = Envelope { holder: new_holder(), stamps, ..Envelope::default() };
        Self { core: Arc::clone(core), key, envelope, is_stored: false }
    }

    /// False if someone else was first.
    pub async fn acquire(&mut self, ttl: Duration, condition: StoreCondition) -> Result<bool> {
        self.is_stored = true;
        self.is_stored = self.core.store(&self.key, &self.envelope, ttl, condition).await?;
        Ok(self.is_stored)
    }

    /// Puts `new` in its place, or nothing. False if it was there no longer.
    pub async fn end(&mut self, new: Option<(&Envelope, Duration)>) -> Result<bool> {
        let ended = self.core.replace_held(&self.key, &self.envelope, new, || true).await?;
        self.is_stored = false;
        Ok(ended)
    }
}

impl Drop for HeldItem {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_stored, Handle::try_current()) {
            let (core, key, held) = (self.core.clone(), self.key.clone(), self.envelope.clone());
            runtime.spawn(async move { core.replace_held(&key, &held, None, || true).await });
        }
    }
}
