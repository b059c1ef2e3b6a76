//! Routing: which node holds which slot, and the snapshot that tells the gateways.

mod fence;
mod layout;
mod maps;
mod new_map;
mod planner;
mod snapshot;

pub(crate) use layout::{Layout, Map, Run};
pub(crate) use maps::{edit, lacks_copies, read, shares};
pub(crate) use new_map::MoveInProgress;
pub(crate) use planner::{Members, Placement};
pub(crate) use snapshot::load;
