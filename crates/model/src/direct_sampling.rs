//! Sampling, through `watch`, of the traffic that goes straight to a node.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{keys::CapturedKey, misses::Family};

crate::word_enum! {
    SamplingState {
        Off = "off",
        /// It is on, and the node has not been watched yet.
        Starting = "starting",
        Sampling = "sampling",
        /// It is on, and the last attempt failed. It keeps trying.
        Failing = "failing",
    }
}

/// Whether a node's direct traffic is sampled, and what was found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct DirectSampling {
    pub enabled: bool,
    pub state: SamplingState,
    /// Why it is failing.
    pub problem: Option<String>,
    /// The last one. Null until there is one, and while sampling is off.
    pub sample: Option<DirectSample>,
}

/// The traffic of unmanaged keys, scaled up from the time in which the node was watched.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct DirectSample {
    /// The time that the figures are of.
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
    /// The gets and stores that were seen. Not scaled up.
    pub sampled_ops: u64,
    pub ops_per_second: f64,
    /// From 0 to 1. Null without gets.
    pub hit_ratio: Option<f64>,
    /// Up to 20, the hottest first.
    pub hot_keys: Vec<CapturedKey>,
    /// The busiest first. They have neither causes nor memory.
    pub families: Vec<Family>,
    pub cost: SamplingCost,
}

/// What the sampling cost in the time of its sample, as measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SamplingCost {
    /// The part of the time in which the node was watched, from 0 to 1.
    pub watched_share: f64,
    /// Read from the node, as a mean over all of the time.
    pub lines_per_second: f64,
    pub bytes_per_second: f64,
    /// Lines that the node had no room for. Estimates are scaled up for them.
    pub skipped_lines: u64,
    /// The node's CPU while it was watched, where 1 is a whole core. Null, as is `cpu_unwatched`,
    /// if the node does not tell, or either time is too short.
    pub cpu_watched: Option<f64>,
    pub cpu_unwatched: Option<f64>,
    /// All of this in plain words.
    pub summary: String,
}

/// Turns a node's sampling on or off.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct DirectSamplingChange {
    pub enabled: bool,
}
