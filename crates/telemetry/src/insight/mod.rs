//! What the gateways' samples say: causes of misses, top keys, sizing and failed logins.
//!
//! It is worked out in memory, within bounds, and each leader learns afresh. The results are stored.

pub mod causes;
mod logins;
pub mod sizing;
pub mod snapshots;
pub mod top_keys;

use std::sync::Arc;

use memdeck_model::link::ReportedSecond;

#[derive(Default)]
pub struct Insight {
    pub(crate) causes: Arc<causes::MissCauseTracker>,
    pub top_keys: top_keys::TopKeyLists,
    pub models: Arc<sizing::SizingModels>,
    pub(crate) logins: logins::FailedLogins,
}

impl Insight {
    /// Called once with the seconds of a report that are new, after they are stored.
    pub(crate) fn absorb(&self, gateway: &str, seconds: &[&ReportedSecond]) {
        if let Some(list) = seconds.iter().rev().find_map(|second| second.top_keys.as_ref()) {
            self.top_keys.replace(gateway, list);
        }
        self.models.enqueue(seconds);
        seconds.iter().for_each(|second| self.logins.count(second));
    }
}
