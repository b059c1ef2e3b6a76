//! Tells why each bucket's gets miss and what families its keys have, and stores that.
//!
//! Gateways' samples and the sweeper's are put in the order of their times, and replayed against
//! what is known of each sampled key.

pub mod explaining;
mod inbox;
mod nodes;
mod replay;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::{TimeDelta, Utc};
use memdeck_distribution::Hub;
use memdeck_insight::{key_history::SECOND, routing_history::RoutingHistory};
use memdeck_model::link::ReportedSecond;
use memdeck_node_io::board::NodeBoard;
use memdeck_store::{
    Result, Store, families,
    history::{Retention, tiers::Tier},
    internal,
};
use memdeck_supervisor::{lock, progress};
use tokio::{task::spawn_blocking, time::timeout};

use self::{inbox::SampleInbox, replay::CauseReplay};

/// A gateway's clock is believed unless it is further off than this, which a slow report can seem.
const MAX_SKEW: TimeDelta = TimeDelta::seconds(1);

#[derive(Default)]
pub struct MissCauseTracker {
    inbox: Mutex<SampleInbox>,
    routing: Mutex<RoutingHistory>,
    replay: Mutex<CauseReplay>,
}

impl MissCauseTracker {
    /// `skew` is how far the gateway's clock seems to be behind.
    pub(crate) fn enqueue(&self, gateway: &str, seconds: &[&ReportedSecond], skew: TimeDelta) {
        let skew: TimeDelta = Some(skew).filter(|skew| skew.abs() > MAX_SKEW).unwrap_or_default();
        let (mut inbox, now) = (lock(&self.inbox), Utc::now().timestamp_micros());
        let skew: i64 = skew.num_milliseconds().saturating_mul(1000);
        for second in seconds {
            let start: i64 = second.at.timestamp_micros().saturating_add(skew);
            inbox.add(gateway, second, start.clamp(0, now + SECOND), now);
        }
    }

    /// Notes each snapshot as it is published. Never returns.
    pub(crate) async fn follow_routing(&self, hub: &Hub) {
        let mut followed: Option<u64> = None;
        loop {
            progress(Duration::from_secs(60));
            let snapshot = hub.snapshot();
            if followed.replace(snapshot.version) != Some(snapshot.version) {
                lock(&self.routing).follow(&snapshot, hub.published_at().timestamp_micros());
            }
            let _ = timeout(Duration::from_secs(10), hub.await_newer_than(snapshot.version)).await;
        }
    }

    /// A worker's step. What it cannot store is lost, and shows as a gap.
    pub(crate) async fn replay_queued(
        self: &Arc<Self>,
        store: &Store,
        board: &Arc<NodeBoard>,
    ) -> Result<()> {
        let patterns = async { families::patterns(&mut *store.connect().await?, None).await };
        let (tracker, board, patterns) = (Arc::clone(self), Arc::clone(board), patterns.await.ok());
        let replay = move || {
            let now: i64 = Utc::now().timestamp_micros();
            let (mut replay, due) = (lock(&tracker.replay), lock(&tracker.inbox).take_due(now));
            replay.step(due, &tracker.routing, &board, patterns, now)
        };
        let (rows, memory) = spawn_blocking(replay).await.map_err(internal)?;
        if !rows.is_empty() {
            families::add_samples(&mut *store.connect().await?, &rows).await?;
        }
        if !memory.is_empty() {
            families::store_memory(&mut *store.connect().await?, &memory).await?;
        }
        Ok(())
    }
}

/// A worker's step.
pub(crate) async fn age_samples(store: &Store, retention: Retention) -> Result<()> {
    let now: i64 = Utc::now().timestamp();
    families::age(&mut *store.connect().await?, now, retention.shown_from(Tier::Hours, now)).await
}
