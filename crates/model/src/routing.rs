//! Snapshots: all that a gateway needs to serve, immutable and numbered.
//!
//! Gateways of other versions read this format, and keep it on disk. Only add to it, with
//! `#[serde(default)]`. Leave a new field out while it has its default, or gateways that lack it
//! get every snapshot whole: their digests differ.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    address::NodeAddress,
    adoption::KeyListing,
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId, NodeId, Secret},
    route_list::{Identified, RouteList},
};

/// The number of shares that a cluster's keys fall into.
pub const SLOTS: usize = 16_384;
/// The `copies` of a bucket that keeps one on every node.
pub const ALL_COPIES: u8 = u8::MAX;

/// The routing of one Memdeck at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Random, and fixed for the life of a database. Only versions of one installation compare.
    pub installation: String,
    /// Grows with every change, from 1.
    pub version: u64,
    pub clusters: RouteList<ClusterRoute>,
    pub buckets: RouteList<BucketRoute>,
}

impl Snapshot {
    pub fn bucket(&self, id: BucketId) -> Option<&BucketRoute> {
        self.buckets.get(id)
    }

    /// The runs of one slot map. Empty if there is no such map.
    pub fn runs(&self, cluster: ClusterId, copies: u8) -> &[SlotRun] {
        let mut maps = self.clusters.get(cluster).into_iter().flat_map(|it| &it.maps);
        maps.find(|map| map.copies == copies).map_or(&[], |map| &map.runs)
    }

    /// The nodes and old servers that a bucket can have keys on. One may come twice.
    pub fn nodes_of<'a>(&'a self, bucket: &'a BucketRoute) -> impl Iterator<Item = NodeId> {
        let clusters = bucket.maps().filter_map(|(id, _)| self.clusters.get(id));
        let old = bucket.old_servers.iter().flat_map(|old| &old.servers).map(|server| &server.node);
        clusters.flat_map(|cluster| &cluster.nodes).chain(old).map(|node| node.id)
    }
}

/// What turns one snapshot into a later one of the same installation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SnapshotDelta {
    pub installation: String,
    /// The version that it applies to.
    pub from: u64,
    pub version: u64,
    /// Of the snapshot that must result.
    pub digest: u64,
    /// Those that are new or changed, each whole.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clusters: Vec<Arc<ClusterRoute>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub buckets: Vec<Arc<BucketRoute>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed_clusters: Vec<ClusterId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed_buckets: Vec<BucketId>,
}

impl Identified for ClusterRoute {
    type Id = ClusterId;

    fn id(&self) -> ClusterId {
        self.id
    }
}

impl Identified for BucketRoute {
    type Id = BucketId;

    fn id(&self) -> BucketId {
        self.id
    }
}

/// A cluster's nodes, and which slots each holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterRoute {
    pub id: ClusterId,
    pub name: String,
    pub nodes: Vec<NodeRoute>,
    /// One for each number of copies in use.
    pub maps: Vec<SlotMap>,
    /// Where to answer ElastiCache auto discovery.
    pub discovery_port: Option<u16>,
    /// Grows whenever a node is added or removed.
    pub nodes_version: u64,
}

/// A node, as a gateway knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeRoute {
    pub id: NodeId,
    pub endpoint: NodeEndpoint,
    pub zone: Option<String>,
    /// The run of memcached that holds the node's data. One that has restarted since is empty, and
    /// must not speak for a slot that has another replica. None if the node does not tell.
    #[serde(default)]
    pub incarnation: Option<String>,
    /// Whether it is about to be restarted, or has yet to answer again. Its requests are held.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restarting: bool,
}

impl NodeRoute {
    pub fn new(id: NodeId, endpoint: NodeEndpoint) -> Self {
        Self { id, endpoint, zone: None, incarnation: None, restarting: false }
    }
}

/// Names one run of a memcached, from the `pid`, `time` and `uptime` of its `stats`.
pub fn incarnation(pid: u64, time: u64, uptime: u64) -> String {
    format!("{pid}@{}", time.saturating_sub(uptime))
}

/// Whether two [`incarnation`]s have one start time, as a run has that took over a memory file.
pub fn have_one_start(one: &str, other: &str) -> bool {
    let starts = one.split_once('@').zip(other.split_once('@'));
    starts.is_some_and(|((_, one), (_, other))| one == other)
}

/// How to open a connection to a node.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeEndpoint {
    pub address: NodeAddress,
    pub tls: Option<NodeTls>,
    pub login: Option<NodeLogin>,
}

impl From<NodeAddress> for NodeEndpoint {
    fn from(address: NodeAddress) -> Self {
        Self { address, tls: None, login: None }
    }
}

/// TLS towards a node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeTls {
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
}

/// memcached's text login.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeLogin {
    pub username: String,
    pub password: Secret,
}

/// The replicas of every slot, for the buckets that keep this many copies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SlotMap {
    pub copies: u8,
    /// In order, without overlap. A slot in no run has no replica: reads miss and writes fail.
    pub runs: Vec<SlotRun>,
}

/// Neighbouring slots with the same replicas.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SlotRun {
    pub first: u16,
    pub last: u16,
    /// Primary first. Each has every acknowledged write.
    #[serde(rename = "homes")]
    pub replicas: Vec<Replica>,
    /// Replicas to be. Writes are synced to them, but they are not read.
    #[serde(rename = "filling", default, skip_serializing_if = "Vec::is_empty")]
    pub backfilling: Vec<Replica>,
}

/// A node's tenure of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    /// New each time the node gains the slot, which puts what it kept from before out of reach.
    /// Counted from 1 for the whole installation.
    pub epoch: u32,
}

/// A bucket, as a gateway knows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketRoute {
    pub id: BucketId,
    pub name: String,
    pub cluster: ClusterId,
    pub copies: u8,
    pub quota_mb: u64,
    /// [`NAMESPACE_BITS`] random bits in front of every stored key. A flush is a new namespace.
    #[serde(rename = "token")]
    pub namespace: u64,
    /// A delayed `flush_all`.
    pub scheduled_flush: Option<ScheduledFlush>,
    /// Any of these logs in. A connection closes when the one that it used goes or expires.
    pub secrets: Vec<SecretHash>,
    pub port: Option<u16>,
    /// The networks that may use `port`. Empty admits all.
    pub networks: Vec<IpNet>,
    /// Whether clients of the shared port that do not log in get this bucket.
    pub anonymous: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: BucketMode,
    /// Whether gateways publish its changes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub notifications: bool,
    /// Whether concurrent gets of one key share a trip to its node.
    #[serde(default, skip_serializing_if = "is_default")]
    pub coalesce_gets: bool,
    /// Seeds the hash that picks a key's slot. None is the bucket's id.
    #[serde(default, skip_serializing_if = "is_default")]
    pub slot_seed: Option<i64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mirror: Option<Mirror>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub old_servers: Option<Box<OldServersRoute>>,
}

impl BucketRoute {
    pub fn slot_seed(&self) -> i64 {
        self.slot_seed.unwrap_or(self.id.0)
    }

    /// Its present one, and that of a flush which is still to come.
    pub fn namespaces(&self) -> impl Iterator<Item = u64> + use<> {
        [self.namespace].into_iter().chain(self.scheduled_flush.map(|flush| flush.namespace))
    }

    /// The slot maps that it has keys under, each as its cluster and its number of copies.
    pub fn maps(&self) -> impl Iterator<Item = (ClusterId, u8)> + use<> {
        let mirrored = self.mirror.map(|mirror| (mirror.cluster, mirror.copies));
        [(self.cluster, self.copies)].into_iter().chain(mirrored)
    }

    /// Whether a gateway without [`Position::moves_buckets`](crate::link::Position) would misplace
    /// its keys.
    pub fn needs_bucket_moves(&self) -> bool {
        self.slot_seed.is_some() || self.mirror.is_some() || self.old_servers.is_some()
    }
}

/// A bucket's second place while it moves. It gets every write, and serves no read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mirror {
    pub cluster: ClusterId,
    pub copies: u8,
    /// Its namespace is the bucket's XOR this, so that a flush renews both.
    pub salt: u64,
}

/// The servers whose keys a bucket adopts. For each key that it adopts, one of them stands in for
/// the bucket's own slot if `decides` is set, and else for its mirror.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OldServersRoute {
    /// In the order that the clients have them.
    pub servers: Vec<OldServerRoute>,
    pub hashing: String,
    pub prefix: String,
    pub decides: bool,
    /// The time to live of a copy, where its server does not tell the original's.
    pub unknown_ttl_seconds: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OldServerRoute {
    /// Its id is [`OldServer::id`](crate::adoption::OldServer::id).
    pub node: NodeRoute,
    pub label: String,
    pub weight: u32,
    /// Unless that is complete, a key that is read is copied to the mirror.
    pub listing: KeyListing,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The size of a bucket's namespace.
pub const NAMESPACE_BITS: u32 = 48;

/// A namespace that replaces the bucket's at a set time, whether or not the control server is up then.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScheduledFlush {
    pub at: DateTime<Utc>,
    #[serde(rename = "token")]
    pub namespace: u64,
}

/// A bucket's secret. Secrets are long and random, so a fast hash protects them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SecretHash {
    /// SHA-256 of the secret, in lower-case hex.
    pub sha256: String,
    pub expires_at: Option<DateTime<Utc>>,
}
