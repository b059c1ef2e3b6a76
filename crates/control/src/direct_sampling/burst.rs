//! Watches a node for a moment, and measures what that cost it.

use std::time::Duration;

use chrono::Utc;
use memdeck_insight::direct_sample::{BurstFigures, DirectRequest, TimedCpu};
use memdeck_model::{keys::key_text, routing::NodeEndpoint};
use memdeck_node_io::{
    admin::{AdminConnection, NODE_WAIT, NodeError, within},
    stats::StatsReading,
};
use memdeck_protocol::{admin::watch::WatchLine, keys::StoredKey};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use crate::watch_log::{PendingReads, WatchedRequest, dropped_lines, open_watch};

/// A burst ends after this time, or this many lines.
const BURST: Duration = Duration::from_millis(500);
const MAX_LINES: u64 = 10_000;
/// How the keys begin with which Memdeck probes a node.
const PROBE_PREFIX: &[u8] = b"memdeck-probe";

/// A node's `stats`, and when they came.
pub(super) struct TimedStats {
    at: Instant,
    stats: StatsReading,
}

impl TimedStats {
    pub async fn read(endpoint: &NodeEndpoint) -> Result<Self, NodeError> {
        Self::ask(&mut AdminConnection::connect(endpoint, NODE_WAIT).await?).await
    }

    async fn ask(admin: &mut AdminConnection) -> Result<Self, NodeError> {
        let stats: StatsReading = within(NODE_WAIT, admin.stats()).await?;
        Ok(Self { at: Instant::now(), stats })
    }

    fn cpu_seconds(&self) -> Option<f64> {
        Some(self.stats.stat::<f64>("rusage_user")? + self.stats.stat::<f64>("rusage_system")?)
    }

    fn since(&self, earlier: &Self) -> TimedCpu {
        let is_same: bool = self.stats.incarnation() == earlier.stats.incarnation();
        let used = self.cpu_seconds().zip(earlier.cpu_seconds()).map(|(now, then)| now - then);
        TimedCpu {
            seconds: self.at.duration_since(earlier.at).as_secs_f64(),
            cpu_seconds: used.filter(|used| is_same && (0.0..1e9).contains(used)),
        }
    }

    /// Deletes, touches and counters are logged as look-ups too.
    fn requests_since(&self, earlier: &Self) -> Option<u64> {
        let [gets, _, _, sets, updates, deletes, ..] = self.stats.events_since(&earlier.stats)?;
        [gets, sets, updates, deletes].into_iter().try_fold(0, |sum: u64, it| sum.checked_add(it?))
    }
}

#[derive(Default)]
pub(super) struct WatchedBurst {
    pub figures: BurstFigures,
    pub requests: Vec<DirectRequest>,
    pending: PendingReads,
}

impl WatchedBurst {
    /// `pause_start` is from when the node was last watched, and the next such is given back. One of
    /// `permits` is held meanwhile.
    pub async fn take(
        endpoint: &NodeEndpoint,
        pause_start: &TimedStats,
        permits: &Semaphore,
    ) -> Result<(Self, TimedStats), NodeError> {
        let mut admin = AdminConnection::connect(endpoint, NODE_WAIT).await?;
        let mut watcher = AdminConnection::connect(endpoint, NODE_WAIT).await?;
        let _permit = permits.acquire().await;
        let before = TimedStats::ask(&mut admin).await?;
        within(NODE_WAIT, open_watch(&mut watcher, "fetchers mutations")).await?;
        let mut burst = Self::default();
        timeout(BURST, burst.read(&mut watcher)).await.unwrap_or(Ok(()))?;
        drop(watcher);
        let after = TimedStats::ask(&mut admin).await?;
        burst.pending.finish().into_iter().for_each(|read| burst.count(read));

        let figures: &mut BurstFigures = &mut burst.figures;
        let dropped: u64 = dropped_lines(&after.stats).saturating_sub(dropped_lines(&before.stats));
        figures.skipped_lines = figures.skipped_lines.saturating_add(dropped);
        (figures.ended_at, figures.served) = (Utc::now(), after.requests_since(&before));
        (figures.paused, figures.watched) = (before.since(pause_start), after.since(&before));
        // With a capture running, the node was watched in the pause as well.
        if before.stats.stat::<u64>("log_watchers").is_some_and(|others| others > 0) {
            figures.paused.cpu_seconds = None;
        }
        Ok((burst, after))
    }

    async fn read(&mut self, watcher: &mut AdminConnection) -> Result<(), NodeError> {
        let mut key: Vec<u8> = Vec::new();
        while self.figures.lines < MAX_LINES {
            let text: &[u8] = watcher.read_line().await?;
            self.figures.lines += 1;
            self.figures.bytes += text.len() as u64;
            let line = WatchLine::parse(text, &mut key);
            if let WatchLine::Skipped(lines) = line {
                self.figures.skipped_lines = self.figures.skipped_lines.saturating_add(lines);
            }
            self.pending.take(&line, &key).into_iter().for_each(|request| self.count(request));
            // Lines come out of a buffer, with no wait at which other tasks would get their turn.
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    /// Any key in the form of a stored key is left out, so also one of a bucket that is brand new.
    fn count(&mut self, WatchedRequest { key, kind, size, ttl }: WatchedRequest) {
        self.figures.seen += 1;
        if StoredKey::parse(&key).is_none() && !key.starts_with(PROBE_PREFIX) {
            let [bytes, ttl] = [size, ttl].map(|figure| u32::try_from(figure).unwrap_or(u32::MAX));
            self.requests.push(DirectRequest { key: key_text(&key), kind, bytes, ttl });
        }
    }
}
