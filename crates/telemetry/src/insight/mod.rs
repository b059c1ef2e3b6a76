//! What the gateways' samples say: top keys, sizing, failed logins, and findings.
//!
//! All of it is kept in memory, within bounds, and begins afresh when the console starts.

mod findings;
mod logins;
pub mod sizing;
pub mod top_keys;

use std::{sync::Arc, time::Duration};

use memdeck_distribution::Hub;
use memdeck_model::link::ReportedSecond;
use memdeck_node_io::{board::NodeBoard, evictions::RecentEvictions};
use memdeck_store::Store;
use memdeck_supervisor::repeat;
use tokio::time::sleep;

use crate::analytics::history::History;

const PAUSE: Duration = Duration::from_millis(500);

pub struct Insight {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) history: Arc<History>,
    pub(crate) evictions: Arc<RecentEvictions>,
    pub top_keys: top_keys::Lists,
    pub models: sizing::Models,
    pub(crate) logins: logins::Failures,
    pub findings: findings::Board,
}

impl Insight {
    pub(crate) async fn keep_insight(self: &Arc<Self>) {
        tokio::join!(
            repeat("sizing", || sleep(PAUSE), || self.replay_traces()),
            repeat("failed logins", || sleep(PAUSE), || self.log_failed_logins()),
            repeat("findings", || sleep(self.findings_pause()), || self.look_for_findings()),
        );
    }

    /// Called once with the seconds of a report that are new, after they are stored.
    pub(crate) fn absorb_insight(&self, gateway: &str, seconds: &[&ReportedSecond]) {
        if let Some(list) = seconds.iter().rev().find_map(|second| second.top_keys.as_ref()) {
            self.top_keys.replace(gateway, list);
        }
        self.models.enqueue(seconds);
        seconds.iter().for_each(|second| self.logins.count(second));
    }
}
