//! The connections, counters and local cache behind a [`Cache`](crate::Cache) and its clones.

use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use tokio::sync::watch;

use crate::{
    Result, Value,
    counters::{ReadCounters, StatsReporter},
    dial::Dialer,
    feed::FeedClient,
    local::LocalCache,
    pool::GatewayPool,
    settings::UrlSettings,
};

/// What all handles of one connect share. Its tasks end with it.
pub struct SharedCache {
    pub dialer: Arc<Dialer>,
    pub pool: Arc<GatewayPool>,
    pub counters: Arc<ReadCounters>,
    pub local: Option<Arc<LocalCache>>,
    pub loads: RunningLoads,
    feed: OnceLock<FeedClient>,
    pub reporter: StatsReporter,
}

impl SharedCache {
    pub async fn connect(url: &str) -> Result<Self> {
        let dialer = Arc::new(Dialer::new(UrlSettings::parse(url)?).await?);
        let (pool, counters) =
            (Arc::new(GatewayPool::open(&dialer).await?), Arc::<ReadCounters>::default());
        let entries = dialer.settings.local_entries;
        let core = Self {
            reporter: StatsReporter::start(Arc::clone(&counters), Arc::clone(&pool)),
            local: (entries > 0).then(|| Arc::new(LocalCache::new(entries))),
            loads: RunningLoads::default(),
            feed: OnceLock::new(),
            dialer,
            pool,
            counters,
        };
        if core.local.is_some() {
            core.feed();
        }
        Ok(core)
    }

    /// Starts with its first use.
    pub fn feed(&self) -> &FeedClient {
        self.feed.get_or_init(|| FeedClient::start(Arc::clone(&self.dialer), self.local.clone()))
    }
}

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
