//! Retention.

use crate::Control;

#[derive(Clone, Copy)]
pub struct Retention {
    pub days: u32,
}

impl Control {
    pub(crate) async fn keep_history(&self) {}
}
