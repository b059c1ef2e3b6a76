//! What happens to a sample of a bucket's keys, from which the control server predicts hit ratios.
//!
//! A key is in the sample or not by its hash alone, so all gateways follow the same keys, and a
//! smaller sample is a part of every larger one. This is part of the format in [`crate::link`].

use serde::{Deserialize, Serialize};

/// The size of [`KeyAccess::key`].
pub const KEY_BITS: u32 = 50;
/// The smallest sample is one key in 2 to this power.
pub const MAX_SHIFT: u8 = 30;

/// Whether `key` is among the one in `2^shift` that are followed.
#[inline]
pub fn is_sampled(key: u64, shift: u8) -> bool {
    key >> (KEY_BITS - u32::from(shift.min(MAX_SHIFT))) == 0
}

/// One second of a bucket's sampled keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trace {
    /// See [`is_sampled`].
    pub shift: u8,
    /// In order. Of many that are alike and close together, only the first few are listed.
    pub accesses: Vec<KeyAccess>,
}

/// One request for a sampled key. It is sent as an array of its four fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u64, u8, u32, u32)", into = "(u64, u8, u32, u32)")]
pub struct KeyAccess {
    /// A hash of the bucket and the key.
    pub key: u64,
    pub effect: AccessOutcome,
    /// The item's bytes on one node, or those that were added to it. 0 is unknown.
    pub size: u32,
    /// The seconds that a stored or touched item has to live. 0 is for ever.
    pub ttl: u32,
}

/// What a request came to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum AccessOutcome {
    Hit = 0,
    Miss = 1,
    Store = 2,
    Extend = 3,
    Touch = 4,
    Delete = 5,
    /// One that only a later version knows.
    #[default]
    Other = 255,
}

impl From<(u64, u8, u32, u32)> for KeyAccess {
    fn from((key, effect, size, ttl): (u64, u8, u32, u32)) -> Self {
        use AccessOutcome::*;
        let known = [Hit, Miss, Store, Extend, Touch, Delete].get(usize::from(effect)).copied();
        Self { key, effect: known.unwrap_or(Other), size, ttl }
    }
}

impl From<KeyAccess> for (u64, u8, u32, u32) {
    fn from(KeyAccess { key, effect, size, ttl }: KeyAccess) -> Self {
        (key, effect as u8, size, ttl)
    }
}
