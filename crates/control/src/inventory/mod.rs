//! Inventory.

use crate::Control;

impl Control {
    pub(crate) async fn follow_names(&self) {}
}
