//! Cached.

use crate::Control;

#[derive(Default)]
pub(crate) struct Cached {}

impl Control {
    pub(crate) async fn keep_cached_names(&self) {}

    /// Called once with the seconds of a report that are new, after they are stored.
    pub(crate) fn absorb_cached_names(&self, _seconds: &[&memdeck_model::link::ReportedSecond]) {}
}
