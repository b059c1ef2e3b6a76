//! Alerts.

use crate::Control;

impl Control {
    pub(crate) async fn raise_alerts(&self) {}
}
