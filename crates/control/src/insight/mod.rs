//! What the gateways' samples say: top keys, sizing, failed logins, and findings.
//!
//! All of it is kept in memory, within bounds, and begins afresh when the console starts.

mod findings;
mod logins;
mod sizing;
mod top_keys;

use std::time::Duration;

use memdeck_model::link::ReportedSecond;
use tokio::time::sleep;

use crate::{Control, workers::repeat};

const PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Insight {
    top_keys: top_keys::Lists,
    models: sizing::Models,
    logins: logins::Failures,
    findings: findings::Board,
}

impl Control {
    pub(crate) async fn keep_insight(&self) {
        tokio::join!(
            repeat("sizing", || sleep(PAUSE), || self.replay_traces()),
            repeat("failed logins", || sleep(PAUSE), || self.log_failed_logins()),
            repeat("findings", || sleep(self.findings_pause()), || self.look_for_findings()),
        );
    }

    /// Called once with the seconds of a report that are new, after they are stored.
    pub(crate) fn absorb_insight(&self, gateway: &str, seconds: &[&ReportedSecond]) {
        let insight = &self.0.insight;
        if let Some(list) = seconds.iter().rev().find_map(|second| second.top_keys.as_ref()) {
            insight.top_keys.replace(gateway, list);
        }
        insight.models.enqueue(seconds);
        seconds.iter().for_each(|second| insight.logins.count(second));
    }
}
