//! Where a gateway stands with its control server, as one process tells the next.
//!
//! Processes of other versions read this format. Only add to it.

use memdeck_model::link::WriteInDoubt;
use serde::{Deserialize, Serialize};

use super::usage::SavedUsage;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FollowerState {
    /// The snapshot in force, which the snapshot file must hold. Version 0 is none.
    pub installation: String,
    pub version: u64,
    /// Whether the control server can be expected to answer a call.
    pub is_in_contact: bool,
    /// When it last did, for `stop_after`.
    pub contact_ms_ago: Option<u64>,
    pub usage: SavedUsage,
    /// Those that the control server has yet to fence.
    pub writes_in_doubt: Vec<WriteInDoubt>,
}
