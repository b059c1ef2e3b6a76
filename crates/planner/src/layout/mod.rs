//! A cluster's slot maps, and how moves, failovers and fences change them.

mod fence;
mod maps;
mod new_map;
mod snapshot;

#[cfg(test)]
pub(crate) use maps::tests::{layout, members};
pub use maps::{Layout, LayoutMap, LayoutRun};
pub use new_map::MoveInProgress;
pub use snapshot::{lacks_copies, shares};
