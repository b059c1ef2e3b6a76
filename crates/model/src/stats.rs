//! Measured traffic over time.

use std::{fmt, str::FromStr};

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::{latency::Percentiles, names::NodeId};

/// The most nodes whose series can be had in one call.
pub const MAX_CHARTED_NODES: usize = 50;

/// Whose figures are wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    Cluster(String),
    Node(NodeId),
    Bucket(String),
    Tenant(String),
    Application(String),
}

/// What was measured in one step. Events are counts, so they add up exactly; `items`, `bytes`,
/// `limit_bytes` and `connections` are levels. Null is unknown, never zero.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Point {
    /// The step's start. The first step begins with the series.
    pub at: DateTime<Utc>,
    /// How many of the step's seconds were measured. A rate is a count over this.
    pub seconds: u32,
    /// Gets, sets, updates and deletes together.
    pub ops: Option<u64>,
    /// Keys read by `get`, `gets` and `mg`.
    pub gets: Option<u64>,
    pub hits: Option<u64>,
    pub misses: Option<u64>,
    /// Hits over gets, from 0 to 1. Null without gets.
    pub hit_ratio: Option<f64>,
    /// Those of the gets that were answered from another's trip to the node. Null for a node or a
    /// cluster, which never saw them.
    #[serde(default)]
    pub coalesced_gets: Option<u64>,
    /// `set`, `add`, `replace`, `append`, `prepend`, `cas` and `ms`.
    pub sets: Option<u64>,
    /// `incr`, `decr` and `touch`, and reads that also touch, such as `gat`.
    pub updates: Option<u64>,
    pub deletes: Option<u64>,
    /// Items removed to make room: by memcached, or to keep a quota. A node has only the first.
    pub evictions: Option<u64>,
    /// Those of the evictions that full nodes made by their own LRU. For buckets it is an estimate.
    #[serde(default)]
    pub node_evictions: Option<u64>,
    /// Those of the evictions that kept a bucket within its quota. Null for a node.
    #[serde(default)]
    pub quota_evictions: Option<u64>,
    /// A bucket's requests that were refused or that a node failed. For a node or a cluster, the
    /// gateways' commands that failed.
    pub errors: Option<u64>,
    /// How often a node did not answer a gateway in time.
    #[serde(default)]
    pub timeouts: Option<u64>,
    /// Of all the step's requests through gateways together. Null without any.
    #[serde(default)]
    pub latency: Option<Percentiles>,
    /// What a bucket's limits refused.
    pub refused: Option<crate::limits::Refusals>,
    pub bytes_in: Option<u64>,
    pub bytes_out: Option<u64>,
    pub items: Option<u64>,
    pub bytes: Option<u64>,
    /// The nodes' memory, or the buckets' quota.
    pub limit_bytes: Option<u64>,
    pub connections: Option<u64>,
}

/// Points in order of time. A step in which nothing was measured has no point.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Series {
    pub step_seconds: u32,
    /// The points cover exactly the time from this up to `to`. Where seconds are no longer kept,
    /// an end that was asked for moves out to a whole minute or hour.
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
    pub points: Vec<Point>,
}

/// One node's series, among those of its cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeSeries {
    pub node: NodeId,
    pub series: Series,
}

/// A node that was taken out of its cluster. Its `stats` can still be read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RemovedNode {
    pub id: NodeId,
    pub cluster: String,
    pub name: String,
    pub address: String,
    pub color: u32,
    pub removed_at: DateTime<Utc>,
    /// The node that has its address now, and so carries its history on.
    pub returned_as: Option<NodeId>,
}

/// Hits over gets.
pub fn hit_ratio(hits: u64, misses: u64) -> Option<f64> {
    let gets = hits as f64 + misses as f64;
    (gets > 0.0).then(|| hits as f64 / gets)
}

/// A length of time, written `90s`, `5m`, `6h` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Range {
    seconds: u32,
}

const UNITS: [(char, u32); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

impl Range {
    pub const TEN_SECONDS: Self = Self { seconds: 10 };
    pub const MINUTE: Self = Self { seconds: 60 };
    const LONGEST_DAYS: u32 = 400;

    /// None unless it is from a second to 400 days.
    pub fn from_seconds(seconds: u32) -> Option<Self> {
        (1..=Self::LONGEST_DAYS * 86_400).contains(&seconds).then_some(Self { seconds })
    }

    pub fn seconds(self) -> u32 {
        self.seconds
    }

    /// The step that draws this range in at most about 400 points.
    pub fn step_seconds(self) -> u32 {
        const STEPS: [u32; 11] = [1, 2, 5, 10, 60, 120, 300, 900, 1800, 3600, 21_600];
        STEPS.into_iter().find(|step| self.seconds <= step * 400).unwrap_or(86_400)
    }
}

impl Default for Range {
    fn default() -> Self {
        Self { seconds: 300 }
    }
}

impl FromStr for Range {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |(unit, size)| text.strip_suffix(unit)?.parse::<u32>().ok()?.checked_mul(size);
        let range = UNITS.into_iter().find_map(parse).and_then(Self::from_seconds);
        let days = Self::LONGEST_DAYS;
        range.ok_or_else(|| format!("Write a range as 90s, 5m, 6h or 7d, up to {days}d."))
    }
}

impl fmt::Display for Range {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = UNITS.into_iter().find(|(_, size)| self.seconds.is_multiple_of(*size));
        let (unit, size) = whole.unwrap_or(('s', 1));
        write!(out, "{}{unit}", self.seconds / size)
    }
}

impl TryFrom<String> for Range {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Range> for String {
    fn from(range: Range) -> Self {
        range.to_string()
    }
}

/// Which points are wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub range: Range,
    /// Leaves out the steps that ended before this, for a page that has them already.
    pub since: Option<DateTime<Utc>>,
    /// Where the range ends. By default it ends now.
    #[serde(default)]
    pub until: Option<DateTime<Utc>>,
}

impl Window {
    /// A custom range. Parts of a second are ignored.
    pub fn between(from: DateTime<Utc>, to: DateTime<Utc>) -> Result<Self, String> {
        let seconds = u32::try_from(to.timestamp() - from.timestamp()).ok();
        let range = seconds.and_then(Range::from_seconds).ok_or_else(|| {
            format!("Start before the end, and at most {} days before.", Range::LONGEST_DAYS)
        })?;
        Ok(Self { range, since: None, until: Some(to) })
    }

    /// The same stretch of time `by` earlier, to compare with.
    pub fn earlier(self, by: Range, now: DateTime<Utc>) -> Self {
        let back = |at: DateTime<Utc>| {
            at.checked_sub_signed(TimeDelta::seconds(by.seconds.into())).unwrap_or(at)
        };
        Self { since: self.since.map(back), until: Some(back(self.until.unwrap_or(now))), ..self }
    }
}

impl From<Range> for Window {
    fn from(range: Range) -> Self {
        Self { range, since: None, until: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_parse_print_and_pick_their_step() {
        for (text, printed, step) in [
            ("60s", "1m", 1),
            ("5m", "5m", 1),
            ("1h", "1h", 10),
            ("24h", "1d", 300),
            ("400d", "400d", 86_400),
        ] {
            let range = text.parse::<Range>().unwrap();
            assert_eq!((range.to_string().as_str(), range.step_seconds()), (printed, step));
        }
        for bad in ["", "m", "0m", "-5m", "5", "401d", "99999999d", "5é"] {
            assert!(bad.parse::<Range>().is_err(), "{bad:?}");
        }
    }
}
