//! Insight.

use crate::Control;

#[derive(Default)]
pub(crate) struct Insight {}

impl Control {
    pub(crate) async fn keep_insight(&self) {}

    /// Called once with the seconds of a report that are new, after they are stored.
    pub(crate) fn absorb_insight(
        &self,
        _gateway: &str,
        _seconds: &[&memdeck_model::link::ReportedSecond],
    ) {
    }
}
