//! Routing: which node holds which slot, and the snapshot that tells the gateways.

mod maps;
mod planner;
mod snapshot;

pub(crate) use maps::{renew_epochs, replan, shares};
pub(crate) use snapshot::load;
