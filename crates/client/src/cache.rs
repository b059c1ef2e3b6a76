//! The handle: connecting, and narrowing it to a region and tags.

use std::{fmt, sync::Arc};

use crate::{Result, Stats, keys, shared::SharedCache};

/// A bucket. Clones are cheap, and share connections and the local cache.
#[derive(Clone)]
pub struct Cache {
    pub(crate) core: Arc<SharedCache>,
    /// What this handle's keys begin with: its region, or nothing.
    pub(crate) prefix: String,
    /// Of its region and its tags.
    pub(crate) markers: Vec<String>,
}

impl Cache {
    /// Connects to `memdeck://BUCKET:SECRET@HOST:PORT,HOST:PORT?OPTIONS`, or with TLS to
    /// `memdecks://…`. The port is by default 11212. A bucket's own port needs no login.
    ///
    /// Requests take turns among the gateways that are up. If one fails in mid-request, reads and
    /// deletes go to the next, and other writes end in [`Error::Uncertain`](crate::Error).
    ///
    /// | Option | Default | Meaning |
    /// | --- | --- | --- |
    /// | `local` | 0 | How many decoded values to keep in this process. It takes effect while the bucket has notifications, and lags by [`MAX_STALENESS`](crate::MAX_STALENESS) at most. |
    /// | `timeout_ms` | 5000 | How long a gateway may take to answer. |
    /// | `compress_above` | 4096 | Values of more bytes are compressed. |
    /// | `ca` | the system's | A PEM file of the authorities to trust. |
    ///
    /// With the feature `routing`, `memdeck+https://TOKEN@CONSOLE?OPTIONS` or `memdeck+http://…`
    /// talks straight to the nodes, which only a trusted application may. `TOKEN` is a routing token,
    /// from the bucket's page. Such a client stops 2.5 s after it last heard from the control server.
    ///
    /// | Further option | Default | Meaning |
    /// | --- | --- | --- |
    /// | `fallback` | none | `memdeck://BUCKET:SECRET@HOST,HOST`: gateways that serve meanwhile. |
    /// | `name` | program and host | What the console calls this client. |
    /// | `node_timeout_ms` | 1000 | How long a node may take to answer. |
    /// | `zone` | none | Its zone, for buckets with a copy on every node. |
    ///
    /// It fails for a bad URL, login or certificate. If the gateways are merely down it succeeds,
    /// and keeps dialling them. It must be called on a tokio runtime, which runs its tasks.
    ///
    /// ```no_run
    /// # use memdeck_client::Cache;
    /// # async fn example() -> memdeck_client::Result<()> {
    /// let cache = Cache::connect("memdecks://shop:SECRET@one,two?ca=ca.pem&local=50000").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(url: &str) -> Result<Self> {
        let core = Arc::new(SharedCache::connect(url).await?);
        Ok(Self { core, prefix: String::new(), markers: Vec::new() })
    }

    /// A handle on a region: a key space of its own, which lies on one node and can be cleared as
    /// one. Regions do not nest, so it replaces any that this handle has.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// cache.region("user:7").put("cart", &["tea"], Duration::from_secs(3600)).await?;
    /// cache.clear_region("user:7").await?;
    /// assert_eq!(cache.region("user:7").get::<Vec<String>>("cart").await?, None);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn region(&self, name: &str) -> Self {
        let prefix = keys::prefix(name);
        let tags = self.markers.iter().filter(|marker| marker.starts_with(keys::TAG)).cloned();
        let markers = tags.chain([keys::region_marker(&prefix)]).collect();
        Self { core: Arc::clone(&self.core), prefix, markers }
    }

    /// A handle that also puts this tag on what it writes. Tags hold across the bucket's regions.
    ///
    /// Read through a handle with the same tags, and a hit is one round trip. For a tag that the
    /// value has and the handle lacks it takes a second. A value that lacks one of the handle's
    /// tags is a miss.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(cache: memdeck_client::Cache) -> memdeck_client::Result<()> {
    /// let tagged = cache.tag("book:12").tag("prices");
    /// tagged.put("offer:12", &999, Duration::from_secs(3600)).await?;
    /// cache.invalidate_tag("prices").await?;
    /// assert_eq!(tagged.get::<u32>("offer:12").await?, None);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn tag(&self, name: &str) -> Self {
        let (mut tagged, marker) = (self.clone(), keys::tag_marker(name));
        if !tagged.markers.contains(&marker) {
            tagged.markers.push(marker);
        }
        tagged
    }

    /// Invalidates every value of the region, and every load for it that has begun.
    pub async fn clear_region(&self, name: &str) -> Result<()> {
        self.core.delete(&keys::region_marker(&keys::prefix(name)), None).await.map(drop)
    }

    /// Invalidates every value with the tag, and every load with it that has begun.
    pub async fn invalidate_tag(&self, name: &str) -> Result<()> {
        self.core.delete(&keys::tag_marker(name), None).await.map(drop)
    }

    /// What this process has counted since it connected. The bucket's page in the console has the
    /// figures of all processes, for each name.
    ///
    /// ```no_run
    /// # fn example(cache: memdeck_client::Cache) {
    /// let stats = cache.stats();
    /// println!("{} of {} reads were loads", stats.misses, stats.reads());
    /// # }
    /// ```
    pub fn stats(&self) -> Stats {
        let local = self.core.local.as_ref();
        self.core.counters.stats(local.is_some_and(|local| local.is_in_use()))
    }

    /// Sends the control server the last second's counts, which would be lost if the process ended now.
    /// The last handle of a routing client also signs off, so that no change waits for its lease.
    pub async fn close(self) {
        self.core.reporter.report().await;
        #[cfg(feature = "routing")]
        if let Some(router) = Arc::into_inner(self.core).and_then(|it| it.dialer.router.clone()) {
            router.close().await;
        }
    }

    pub(crate) fn key(&self, key: &str) -> String {
        keys::plain(&self.prefix, key)
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cache")
            .field("gateways", &self.core.dialer.settings.gateways)
            .field("markers", &self.markers)
            .finish_non_exhaustive()
    }
}
