//! What an operator should look at, in plain words.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    events::Severity,
    names::{HostId, NodeId},
};

crate::word_enum! {
    /// What a finding is about.
    FindingKind {
        /// Names a bucket, a key and a node. See whether the bucket coalesces gets.
        HotKey = "hot-key",
        /// Names a node. See its top keys.
        SkewedNode = "skewed-node",
        /// Names a bucket, and the node on which it lost most. See that node's memory.
        EvictedByNodes = "evicted-by-nodes",
        /// Names a node, and any bucket that suffers. See its memory.
        YoungEvictions = "young-evictions",
        /// Names a node, or a bucket.
        ConnectionsNearLimit = "connections-near-limit",
        /// Names a node.
        ClockDrift = "clock-drift",
        /// Names a bucket. See its keys.
        NeverRead = "never-read",
        /// Names a bucket and a quota. See its sizing.
        BucketTooLarge = "bucket-too-large",
        /// Names a bucket and a quota. See its sizing.
        BucketTooSmall = "bucket-too-small",
        /// Names a host.
        HostSwapping = "host-swapping",
        /// Names a host, whose memcached processes may take more memory than it has.
        HostOvercommitted = "host-overcommitted",
        /// Names a host.
        HostLinkFull = "host-link-full",
        /// Names a node whose settings or version are not its cluster's.
        SettingsDiffer = "settings-differ",
    }
}

/// What holds for a cluster at one time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
// Clients that were generated from the OpenAPI document know it by this name.
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Page_Finding))]
pub struct Findings {
    /// Worst first, and at most ten of a kind.
    pub items: Vec<Finding>,
    /// Always null: the list is one page.
    pub next: Option<String>,
    /// The time that they are of. Null if nobody had looked then. An empty list then says nothing.
    pub at: Option<DateTime<Utc>>,
}

/// Something that holds for a time. It goes by itself when it no longer does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Finding {
    pub kind: FindingKind,
    /// `warning` if requests suffer or soon may, else `info`.
    pub severity: Severity,
    /// What is wrong, in one line.
    pub title: String,
    /// The figures that show it.
    pub evidence: String,
    pub next_step: String,
    pub node: Option<NodeId>,
    #[serde(default)]
    pub host: Option<HostId>,
    pub bucket: Option<String>,
    /// Written as in a list of top keys.
    pub key: Option<String>,
    /// The quota that the next step proposes.
    pub quota_mb: Option<u64>,
    /// When it was first found.
    pub since: DateTime<Utc>,
    /// When it was last found. Null while it holds.
    pub until: Option<DateTime<Utc>>,
}
