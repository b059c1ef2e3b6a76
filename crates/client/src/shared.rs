//! The connections, counters and local cache behind a [`Cache`](crate::Cache) and its clones.

use std::sync::{Arc, OnceLock};

use crate::{
    Result,
    counters::{ReadCounters, StatsReporter},
    dial::Dialer,
    feed::FeedClient,
    loads::RunningLoads,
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
        let dialer = Arc::new(Dialer::new(UrlSettings::parse(url)?)?);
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
