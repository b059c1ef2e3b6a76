//! The samples from which the control server tells why gets miss, and what kinds of key there are.
//!
//! This is part of the format in [`crate::link`]. Rows are sent as arrays, so add new lists instead
//! of new fields.

use serde::{Deserialize, Serialize};

use crate::names::{BucketId, NodeId};

/// One second of a bucket at one gateway.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeySamples {
    pub bucket: BucketId,
    /// `changes` and `misses` are all those of the keys that [`crate::trace::is_sampled`] with this.
    pub shift: u8,
    pub changes: Vec<KeyChange>,
    pub misses: Vec<KeyMiss>,
    /// Drawn at random from all requests.
    pub requests: Vec<DrawnRequest>,
}

/// The microseconds from the second's start, the key's hash, a [`ChangeKind`], and the seconds
/// that a stored or touched item has to live. Zero is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyChange(pub i32, pub u64, pub u8, pub u32);

/// The microseconds from the second's start, the key's hash, its slot, the node that lacked it, how
/// many times in a row, and the key as [`crate::keys::key_text`] writes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyMiss(pub i32, pub u64, pub u16, pub NodeId, pub u32, pub String);

/// The key, a [`RequestKind`], how many requests it stands for, the length of its value, and a
/// store's time to live.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DrawnRequest(pub String, pub u8, pub f32, pub u32, pub u32);

/// What became of a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ChangeKind {
    Stored = 0,
    Touched = 1,
    Deleted = 2,
    /// It was given a time that had passed.
    Expired = 3,
    /// A store was too large, or over a limit.
    Refused = 4,
    /// A store did not reach its node.
    Failed = 5,
}

impl ChangeKind {
    /// None for one that only a later version knows.
    pub fn from_code(code: u8) -> Option<Self> {
        use ChangeKind::*;
        [Stored, Touched, Deleted, Expired, Refused, Failed].get(usize::from(code)).copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RequestKind {
    Hit = 0,
    Miss = 1,
    Store = 2,
}

impl RequestKind {
    /// None for one that only a later version knows.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Hit, Self::Miss, Self::Store].get(usize::from(code)).copied()
    }
}
