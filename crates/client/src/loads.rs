//! Lets the callers of one process share a load.

use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::sync::watch;

use crate::Value;

pub type LoadResult = Option<Arc<dyn Any + Send + Sync>>;

/// The loads that run in this process, by holder. A caller joins the one whose lease it has just
/// read. Joining by key could give it a result from before an invalidation that it knows of.
#[derive(Default)]
pub struct RunningLoads(Mutex<HashMap<u64, watch::Receiver<LoadResult>>>);

impl RunningLoads {
    /// None if the load runs elsewhere, or fails.
    pub async fn join<T: Value>(&self, holder: u64) -> Option<T> {
        let mut load = self.lock().get(&holder)?.clone();
        let loaded = load.wait_for(Option::is_some).await.ok()?.clone()?;
        loaded.downcast_ref().cloned()
    }

    pub fn lock(&self) -> MutexGuard<'_, HashMap<u64, watch::Receiver<LoadResult>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
