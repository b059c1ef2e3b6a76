//! A host's load over time.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::agent_link::HostLoad;

/// What a host's agent reported of one step. Its figures are means over the seconds that were
/// measured. Null is unknown, never zero.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct HostPoint {
    /// The step's start. The first step begins with the series.
    pub at: DateTime<Utc>,
    /// How many of the step's seconds were measured.
    pub seconds: u32,
    /// All that the host has.
    pub memory_bytes: Option<u64>,
    #[serde(flatten)]
    pub load: HostLoad,
    /// The resident size of each memcached at the step's last report, by its port.
    pub resident_bytes: BTreeMap<String, u64>,
}

impl HostPoint {
    /// What programs could not take without swapping.
    pub fn memory_used_bytes(&self) -> Option<u64> {
        Some(self.memory_bytes?.saturating_sub(self.load.memory_available_bytes?))
    }

    /// The resident size of the memcached on `port`.
    pub fn resident_on(&self, port: u16) -> Option<u64> {
        self.resident_bytes.get(&port.to_string()).copied()
    }
}

/// Points in order of time, as in a node's series. A step in which nothing was measured has no
/// point. No step is shorter than 5 s, and the last 6 s may have yet to be reported.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct HostSeries {
    pub step_seconds: u32,
    /// The points cover the time from this up to `to`.
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
    pub points: Vec<HostPoint>,
}
