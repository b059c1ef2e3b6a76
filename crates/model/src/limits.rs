//! What a bucket's clients may do, and how often they were refused.

use serde::{Deserialize, Serialize};

use crate::{
    patch::present,
    problem::{Problem, in_range},
};

/// The longest default or maximum time to live: ten years.
pub const MAX_TTL_SECONDS: u32 = 10 * 365 * 24 * 3600;
/// The largest limit on ops a second, connections or a value's bytes.
pub const MAX_LIMIT: u32 = 1 << 30;

crate::word_enum! {
    /// Which requests a bucket serves.
    #[derive(Default)]
    BucketMode {
        #[default]
        ReadWrite = "read-write",
        /// Whatever would change an item is refused, `flush_all` too.
        ReadOnly = "read-only",
        /// Every request for an item is refused.
        Suspended = "suspended",
    }
}

/// A bucket's limits. What is null or left out is not limited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// At each gateway. Every key of a request counts.
    pub ops_per_second: Option<u32>,
    /// At each gateway.
    pub connections: Option<u32>,
    pub value_bytes: Option<u32>,
    /// For an item that is stored without a time to live.
    pub default_ttl_seconds: Option<u32>,
    /// A longer time to live, or none, is cut to this.
    pub max_ttl_seconds: Option<u32>,
}

impl Limits {
    pub fn check(&self) -> Result<(), Problem> {
        let longest_default = self.max_ttl_seconds.unwrap_or(MAX_TTL_SECONDS);
        for (field, limit, most) in [
            ("limits.ops_per_second", self.ops_per_second, MAX_LIMIT),
            ("limits.connections", self.connections, MAX_LIMIT),
            ("limits.value_bytes", self.value_bytes, MAX_LIMIT),
            ("limits.max_ttl_seconds", self.max_ttl_seconds, MAX_TTL_SECONDS),
            ("limits.default_ttl_seconds", self.default_ttl_seconds, longest_default),
        ] {
            limit.map(|limit| in_range(field, limit.into(), 1..=most)).transpose()?;
        }
        Ok(())
    }
}

/// Changes to a bucket's limits. What is left out stays as it is, and null lifts a limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct LimitChanges {
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub ops_per_second: Option<Option<u32>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub connections: Option<Option<u32>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value_bytes: Option<Option<u32>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub default_ttl_seconds: Option<Option<u32>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub max_ttl_seconds: Option<Option<u32>>,
}

impl LimitChanges {
    pub fn applied_to(self, old: Limits) -> Limits {
        Limits {
            ops_per_second: self.ops_per_second.unwrap_or(old.ops_per_second),
            connections: self.connections.unwrap_or(old.connections),
            value_bytes: self.value_bytes.unwrap_or(old.value_bytes),
            default_ttl_seconds: self.default_ttl_seconds.unwrap_or(old.default_ttl_seconds),
            max_ttl_seconds: self.max_ttl_seconds.unwrap_or(old.max_ttl_seconds),
        }
    }
}

/// A bucket's refused requests and connections, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct Refusals {
    /// Over its ops a second.
    pub rate: u64,
    pub connections: u64,
    /// Over its value size.
    pub size: u64,
    /// Read-only or suspended.
    pub mode: u64,
    /// Growing faster than it could be brought back within its quota.
    pub quota: u64,
}
