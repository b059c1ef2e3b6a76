//! How a node has divided its memory.

use serde::{Deserialize, Serialize};

/// The chunks of one size. Null is a figure that the node does not give.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SlabClass {
    pub id: u32,
    pub chunk_bytes: u64,
    /// All of its chunks, used or free.
    pub allocated_bytes: u64,
    pub items: u64,
    /// What its items need.
    pub item_bytes: Option<u64>,
    /// What is lost by rounding items up to the chunk size.
    pub wasted_bytes: Option<u64>,
    /// In chunks that hold nothing.
    pub free_bytes: u64,
    /// Since the node started.
    pub evictions: Option<u64>,
    /// Those of them that had never been read.
    pub evictions_never_read: Option<u64>,
    /// How long its least recently used item has gone unused.
    pub age_seconds: Option<u64>,
    /// The same, of the item that it evicted last. Null if it has evicted none.
    pub evicted_age_seconds: Option<u64>,
}

/// A node's slab classes that have memory, smallest chunks first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeMemory {
    pub classes: Vec<SlabClass>,
}
