//! Keys.

use crate::Control;

#[derive(Default)]
pub(crate) struct Jobs {}

impl Control {
    pub(crate) async fn run_key_jobs(&self) {}
}
