//! Deltas between snapshots, with no I/O. The control server and a gateway each work out a digest
//! of the routing that they hold, and a delta counts only between equal digests.

mod digested;
mod history;

pub use digested::DigestedSnapshot;
pub use history::SnapshotHistory;
