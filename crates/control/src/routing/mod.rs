//! Routing: which node holds which slot, and the snapshot that tells the gateways.

mod maps;
mod snapshot;

pub(crate) use maps::{edit, read};
pub(crate) use memdeck_planner::{
    layout::{Layout, LayoutMap as Map, LayoutRun as Run, MoveInProgress, lacks_copies, shares},
    placement::{Members, Placement},
};
pub(crate) use snapshot::load;
