//! What a gateway and its control server say to each other: follow, report, flush, sweep, fence and
//! dump.
//!
//! A snapshot comes into force in two steps, so that two gateways never serve one key from two
//! places. A gateway that receives one starts to hold requests whose place it changes, lets those
//! in flight end, and *acknowledges*. When every gateway in contact has done so, the control server
//! *releases* the version, and the held requests go on.
//!
//! Gateways of other versions speak this format. Only add to it, with `#[serde(default)]`.

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    cached::NameCounters,
    expiries::Expiries,
    gateways::GatewayLoad,
    key_samples::KeySamples,
    latency::Histogram,
    limits::Refusals,
    names::{BucketId, ClusterId, NodeId},
    routing::{Snapshot, SnapshotDelta},
    trace::Trace,
};

/// How long the control server keeps a follow call waiting when it has no news.
pub const FOLLOW_WAIT: Duration = Duration::from_secs(1);
/// A gateway that has not called for this long is out of contact, and no change waits for it.
pub const CONTACT_LIMIT: Duration = Duration::from_secs(3);
/// The most seconds in one [`Report`].
pub const MAX_REPORT_SECONDS: usize = 60;
/// The most buckets in one [`SweepCall`].
pub const MAX_CALLED_BUCKETS: usize = 1000;
/// The bytes by which any bucket may go over its quota before its stores must wait for a sweep.
pub const MIN_OVERSHOOT: u64 = 2 * crate::MB;
/// The most writes, and the most nodes, in one [`FenceRequest`].
pub const MAX_FENCES: usize = 2000;
/// The most entries in [`GatewayIdentity::earlier_instances`].
pub const MAX_EARLIER_INSTANCES: usize = 8;
/// The most rows in [`ReportedSecond::top_keys`].
pub const MAX_REPORTED_KEYS: usize = 10_000;
/// The longest time from one list of top keys to the next.
pub const TOP_KEYS_PAUSE: Duration = Duration::from_secs(5);
/// The most bytes in the reply to a `stats cachedump`, as in memcached.
pub const MAX_DUMP_BYTES: usize = 2 << 20;
/// The longest that the control server takes over a [`DumpRequest`], with the wait for its turn.
pub const DUMP_WAIT: Duration = Duration::from_secs(20);
/// Opens the message that refuses a [`FlushRequest`] past its bucket's limit. Older gateways look
/// for it.
pub const TOO_MANY_FLUSHES: &str = "Too many flushes.";

/// The bytes by which gateways let a bucket go over its `quota`.
pub fn overshoot(quota: u64, percent: u64) -> u64 {
    (quota / 100).saturating_mul(percent).max(MIN_OVERSHOOT)
}

/// Who a gateway is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct GatewayIdentity {
    /// The same across restarts: up to 64 letters, digits, `-`, `_` and `.`.
    pub id: String,
    pub name: String,
    pub version: String,
    /// Its shared port's address.
    pub address: String,
    /// Names its data folder on this boot of this machine. A copy of the folder has another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
    /// Those that its folder had before, which tell a reboot from a copy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_instances: Vec<String>,
}

/// A follow call: where a gateway stands. It is answered as soon as there is news.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Position {
    pub gateway: GatewayIdentity,
    /// The installation that the versions below belong to. Empty before the first snapshot.
    pub installation: String,
    /// The newest snapshot that it has.
    pub received: u64,
    /// The newest snapshot whose ports it has opened, whose revoked logins it has closed, and
    /// that no request still in flight contradicts.
    pub acknowledged: u64,
    /// The newest release that it knows of.
    pub released: u64,
    /// The last `census` of an update that it had, or 0. None wants no usage reports.
    #[serde(default, rename = "census")]
    pub usage_version: Option<u64>,
    /// What it cannot do, in sentences for the operator.
    pub problems: Vec<String>,
    /// The nodes that have answered it in the last two seconds.
    #[serde(default)]
    pub reaches: Vec<NodeId>,
    /// Stands for the `reaches` of a call that it made a moment ago, if that list is long.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reaches_as_before: bool,
    /// True on its last call, once it has stopped serving, so that no change waits for it.
    pub leaving: bool,
    /// Whether it knows of mirrors, old servers, slot seeds and restarting nodes. One that does not
    /// is sent the buckets that have any of the first three as suspended.
    #[serde(default)]
    pub moves_buckets: bool,
    /// The digest of the snapshot that it has received. Without one it gets whole snapshots.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<u64>,
}

/// The answer to a follow call.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Update {
    /// The newest snapshot, unless the gateway has it or gets `delta`.
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub snapshot: Option<Arc<Snapshot>>,
    /// What has changed from the gateway's snapshot to the newest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub delta: Option<SnapshotDelta>,
    /// The newest version that every gateway in contact has acknowledged.
    pub released: u64,
    /// To send back as the position's `census`.
    #[serde(default, rename = "census")]
    pub usage_version: u64,
    /// Those that are newer than the position's `census`.
    #[serde(default, rename = "censuses")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Object>))]
    pub sweeps: Vec<Arc<SweepUsage>>,
    /// Those that are newer than the position's `census`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Object>))]
    pub usage: Vec<Arc<UsageReport>>,
    /// The id to use from now on, as another gateway has the one that it gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub new_id: Option<String>,
}

impl Update {
    /// Whether it brings a snapshot, whole or as a delta.
    pub fn has_routing(&self) -> bool {
        self.snapshot.is_some() || self.delta.is_some()
    }
}

/// A gateway's call to take slots away from a node, for every gateway.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct FenceRequest {
    /// At most 2,000.
    pub writes: Vec<WriteInDoubt>,
    /// Nodes that it cannot use, and that hold up writes. The control server gives up their copies
    /// if it cannot use them either. At most 2,000.
    pub failed_nodes: Vec<NodeId>,
}

/// A write that a node was sent and has not answered, so that it may yet apply it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct WriteInDoubt {
    pub bucket: BucketId,
    pub slot: u16,
    pub node: NodeId,
    pub epoch: u32,
}

/// What a cluster's buckets hold, by which a gateway tells that one is outrunning the sweeper.
/// It is sent when a sweep begins and when it ends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SweepUsage {
    pub cluster: ClusterId,
    /// Grows with every usage report of any cluster.
    pub version: u64,
    /// Names the sweep that began last. What a bucket grows from then on is not in its count.
    pub begun: u64,
    /// Names the sweep that `used` is from. 0 until this control server has counted.
    pub finished: u64,
    /// False while the cluster cannot be swept. Unless `stalled`, no store is then held or refused.
    pub enforced: bool,
    /// Whether that is for a passing reason. `used` is then from the last sweep that counted.
    #[serde(default)]
    pub stalled: bool,
    /// How many gateways share each bucket's headroom.
    pub gateways: u32,
    /// How many routing clients share it with them, for the buckets that have any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<(BucketId, u32)>,
    /// How far a bucket may go over its quota before its stores must wait for a sweep.
    pub overshoot_percent: u32,
    /// Bytes on the nodes, copies included. A bucket that is left out has none. What it has borrowed
    /// is taken off and what it has lent is added, so a gateway of any version follows loans.
    pub used: Vec<(BucketId, u64)>,
    /// The part of `used` that is lent. A store takes it back rather than be refused.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lent: Vec<(BucketId, u64)>,
    /// When those bytes expire, for the buckets in which many do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub expiries: Vec<(BucketId, Expiries)>,
}

/// The figures that the control server shows of a cluster's buckets, for their clients' `stats`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageReport {
    pub cluster: ClusterId,
    /// In one sequence with [`SweepUsage::version`].
    pub version: u64,
    /// A bucket that is left out has only zeros.
    pub buckets: Vec<(BucketId, BucketStats)>,
}

/// What a bucket held at the last sweep, copies included, and what it has lost since it was
/// created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketStats {
    pub items: u64,
    pub bytes: u64,
    pub evictions: u64,
}

/// A client's `stats cachedump`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct DumpRequest {
    pub bucket: BucketId,
    /// The bucket's namespace, as the gateway knows it.
    #[serde(rename = "token")]
    pub namespace: u64,
    /// The most keys. Zero is as many as fit in 2 MB.
    pub limit: u32,
}

/// Some of a bucket's keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Dump {
    /// Each `ITEM` line of the reply, as [`crate::keys::key_text`] writes it.
    pub lines: Vec<String>,
}

/// A gateway's call for a sweep now, as buckets are nearing the end of their headroom.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SweepCall {
    /// At most 1,000.
    pub buckets: Vec<BucketId>,
}

/// A gateway's counters. Sending one again is harmless: each second is counted once.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Report {
    /// Its [`GatewayIdentity::id`].
    pub gateway: String,
    /// Random for each start of the gateway.
    pub run: u32,
    /// The gateway's clock, by which the control server corrects a skewed one.
    pub sent_at: DateTime<Utc>,
    /// Oldest first. An idle second is reported too: it tells zero from unknown.
    pub seconds: Vec<ReportedSecond>,
}

/// What a gateway did in one second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ReportedSecond {
    /// Counts the seconds of one run, from 1.
    pub sequence: u64,
    /// The second's start.
    pub at: DateTime<Utc>,
    pub load: GatewayLoad,
    /// The buckets that had traffic or connections.
    pub buckets: Vec<BucketCounters>,
    /// The nodes that it sent syncs to.
    #[serde(default)]
    pub copying: Vec<CopyCounters>,
    /// The nodes that it had commands for.
    #[serde(default)]
    pub nodes: Vec<NodeCounters>,
    /// The busiest keys of each bucket and node. A list replaces the one before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub top_keys: Option<Vec<KeyRates>>,
    /// Failed logins under names that are no bucket's.
    #[serde(default)]
    pub unknown_logins: u64,
    /// What clients have said of their cached names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cached: Vec<NameCounters>,
    /// Null if it has not noted every change of the sampled keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Vec<Object>>))]
    pub key_samples: Option<Vec<KeySamples>>,
}

/// How a node served one gateway in one second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct NodeCounters {
    pub node: NodeId,
    /// From queueing a command to its answer or its time-out, for each key.
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Vec<u64>>))]
    pub latency: Histogram,
    /// Commands that it failed or never answered, and requests that failed as it was down.
    pub errors: u64,
    /// Those of the errors that were time-outs.
    pub timeouts: u64,
    /// Null from a gateway that does not count them.
    pub commands: Option<ClientCommands>,
}

/// The most that a node's `stats` count for the commands of a gateway's clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct ClientCommands {
    /// One for each key.
    pub reads: u64,
    /// Stores, deletes, increments, decrements and touches.
    pub writes: u64,
    /// Those of the writes that touch an item and read it. A server without `gats` gets a read too.
    pub touching_reads: u64,
    /// Those of the writes that may create a counter. A server without `ma` gets an `add` too.
    pub creating_counts: u64,
}

/// A key's recent traffic from one gateway to one node, by the second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct KeyRates {
    pub bucket: BucketId,
    pub node: NodeId,
    /// As [`crate::keys::key_text`] writes it.
    pub key: String,
    pub ops: f32,
    pub hits: f32,
    pub misses: f32,
    pub bytes: f32,
    /// All that the gateway sent to the node in the same time.
    pub node_ops: f32,
    /// The length of its largest value, if one was seen.
    pub value_bytes: Option<u32>,
}

/// What a node counted of a gateway's syncs, which the control server takes off the node's figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct CopyCounters {
    pub node: NodeId,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub deletes: u64,
}

/// A bucket's traffic through one gateway in one second. [`crate::stats::Point`] has the meanings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct BucketCounters {
    pub bucket: BucketId,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub updates: u64,
    pub deletes: u64,
    pub errors: u64,
    pub refused: Refusals,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Open at the second's end.
    pub connections: u64,
    /// From reading a request to having its reply, for each key that went to a node.
    #[serde(skip_serializing_if = "Histogram::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Vec<u64>>))]
    pub latency: Histogram,
    /// Requests that a node did not answer in time. One that a copy then served is no error.
    pub timeouts: u64,
    /// Logins under its name with a wrong secret, or on another bucket's port.
    pub failed_logins: u64,
    /// Those of the hits and misses that were answered from another get's trip to the node.
    pub coalesced_gets: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub trace: Option<Trace>,
}

impl BucketCounters {
    pub fn ops(&self) -> u64 {
        let counts = [self.hits, self.misses, self.sets, self.updates, self.deletes];
        counts.into_iter().fold(0, u64::saturating_add)
    }
}

/// A client's `flush_all`. The call returns when every gateway in contact has acknowledged it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct FlushRequest {
    pub bucket: BucketId,
    /// Zero is now. Either way it replaces a flush that is still to come, as in memcached.
    pub delay_seconds: u32,
}
