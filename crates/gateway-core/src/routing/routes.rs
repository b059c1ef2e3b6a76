//! Where each bucket's slots are, in the form that requests look them up in.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::Arc,
    time::{Instant, SystemTime},
};

use ipnet::IpNet;
use memdeck_delta::DigestedSnapshot;
use memdeck_hashing::AdoptedKeys;
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId, NodeId},
    routing::{Mirror, OldServersRoute, Replica},
    shared_map::{Changed, SharedMap},
};

use super::{
    discovery::DiscoveryList,
    node::{Incarnation, PING_LIMIT, Pong, RoutedNode},
};
use crate::{lock, metrics::BucketMetrics};

/// Everything that the engines look up. The default is the state before any snapshot.
#[derive(Clone, Default)]
pub struct Routes {
    /// What they were compiled from.
    pub source: DigestedSnapshot,
    pub installation: String,
    pub version: u64,
    /// Whether they come from the saved snapshot, so that no release is worth waiting for.
    pub is_overdue: bool,
    /// The version before, if its requests in flight can end under these routes as they would have.
    pub continues: Option<u64>,
    pub nodes: Vec<Arc<RoutedNode>>,
    /// The run of memcached that the control server knows each of `nodes` as.
    pub incarnations: Vec<Option<Incarnation>>,
    /// The positions in `nodes` of those that are being restarted.
    pub restarting: Vec<usize>,
    pub(super) maps: Vec<Arc<SlotTable>>,
    /// Those of `maps` that are clusters', by cluster and number of copies.
    pub(super) cluster_maps: BTreeMap<(ClusterId, u8), Arc<SlotTable>>,
    pub buckets: SharedMap<BucketId, Arc<RoutedBucket>>,
    /// Those of `buckets` that have a change feed.
    pub notifying: SharedMap<BucketId, Arc<RoutedBucket>>,
    pub logins: SharedMap<Arc<[u8]>, Arc<RoutedBucket>>,
    pub anonymous: Option<Arc<RoutedBucket>>,
    pub ports: SharedMap<u16, PortRoute>,
    /// Whether two routes ask for one name or one port, or to be the anonymous bucket.
    pub(super) has_conflicts: bool,
    /// What the snapshot asks for that cannot be done.
    pub problems: Vec<String>,
}

/// What a port other than the shared one leads to.
#[derive(Clone)]
pub enum PortRoute {
    Bucket(Arc<RoutedBucket>),
    Discovery(DiscoveryList),
}

pub struct RoutedBucket {
    pub id: BucketId,
    pub name: String,
    pub cluster: ClusterId,
    pub quota_mb: u64,
    pub limits: Limits,
    pub mode: BucketMode,
    /// Whether its limits or its mode bear on a request.
    pub is_limited: bool,
    pub notifications: bool,
    pub coalesces_gets: bool,
    pub namespace: u64,
    pub(super) scheduled_flush: Option<(SystemTime, u64)>,
    pub secrets: Vec<BucketSecret>,
    pub(super) networks: Vec<IpNet>,
    pub(super) map: Arc<SlotTable>,
    pub slot_seed: i64,
    pub(super) moving: Option<Box<BucketMove>>,
    pub metrics: Arc<BucketMetrics>,
}

/// The places that a bucket has besides its own slots.
pub(super) struct BucketMove {
    pub mirror: Option<(Mirror, Arc<SlotTable>)>,
    pub old_servers: Option<RoutedOldServers>,
}

pub(super) struct RoutedOldServers {
    pub route: OldServersRoute,
    /// None if this gateway does not know the hashing.
    pub keys: Option<Arc<AdoptedKeys>>,
    /// It has no slots. After its empty set comes one for each server.
    pub table: Arc<SlotTable>,
}

/// A secret's hash, and when it stops working.
#[derive(Clone, Copy)]
pub struct BucketSecret {
    pub sha256: [u8; 32],
    pub expires_at: Option<SystemTime>,
}

/// The replicas of every slot.
pub struct SlotTable {
    /// For each slot, an index into `sets`.
    pub(super) set_of: Box<[u16]>,
    /// The first is empty, for the slots without a replica.
    pub(super) sets: Vec<ReplicaSet>,
}

impl SlotTable {
    #[inline]
    pub(super) fn replica_set(&self, slot: u16) -> &ReplicaSet {
        &self.sets[usize::from(self.set_of[usize::from(slot)])]
    }
}

/// Names a [`ReplicaSet`] within one [`Routes`].
#[derive(Clone, Copy, Default)]
pub struct ReplicaSetId {
    pub(super) map: u32,
    pub(super) set: u16,
}

/// The replicas that some slots have in common.
#[derive(Default)]
pub struct ReplicaSet {
    pub id: ReplicaSetId,
    /// Those that take writes: the primary, the other replicas, then those that are backfilling.
    pub all: Vec<RoutedReplica>,
    pub(super) readable: usize,
    /// The position of the replica that plain reads go to.
    pub nearest: usize,
}

impl ReplicaSet {
    /// Those that may be read, primary first.
    pub fn replicas(&self) -> &[RoutedReplica] {
        &self.all[..self.readable]
    }
}

pub struct RoutedReplica {
    pub node: Arc<RoutedNode>,
    /// The node's position in [`Routes::nodes`].
    pub index: usize,
    pub epoch: u32,
    /// The run of memcached that the node must still be. None where there is no other replica: an
    /// empty node is then the best there is.
    pub incarnation: Option<Incarnation>,
}

impl RoutedReplica {
    /// As the snapshot names it.
    pub fn id(&self) -> Replica {
        Replica { node: self.node.id, epoch: self.epoch }
    }
}

impl PartialEq for RoutedReplica {
    fn eq(&self, other: &Self) -> bool {
        self.epoch == other.epoch && Arc::ptr_eq(&self.node, &other.node)
    }
}

impl RoutedBucket {
    #[inline]
    pub fn namespace_at(&self, time: SystemTime) -> u64 {
        let due = self.scheduled_flush.filter(|(at, _)| *at <= time);
        due.map_or(self.namespace, |(_, namespace)| namespace)
    }

    #[inline]
    pub fn replica_set(&self, slot: u16) -> &ReplicaSet {
        self.map.replica_set(slot)
    }

    /// The time to live of a copy whose old server does not tell the original's.
    pub fn unknown_ttl_seconds(&self) -> Option<u32> {
        Some(self.old_servers()?.route.unknown_ttl_seconds)
    }

    pub(super) fn old_servers(&self) -> Option<&RoutedOldServers> {
        self.moving.as_ref()?.old_servers.as_ref()
    }

    pub(super) fn mirror(&self) -> Option<&(Mirror, Arc<SlotTable>)> {
        self.moving.as_ref()?.mirror.as_ref()
    }

    /// Whether `peer` may use the bucket's own port.
    pub fn admits(&self, peer: IpAddr) -> bool {
        self.networks.is_empty() || self.networks.iter().any(|network| network.contains(&peer))
    }
}

impl Routes {
    /// Whether these come from a snapshot.
    pub fn is_known(&self) -> bool {
        self.version > 0
    }

    /// The buckets that `before` does not share with these. After a patch that is only those that
    /// changed, and finding them takes no look at the others.
    pub fn changes_since<'a>(&'a self, before: &'a Self) -> Vec<Changed<'a, Arc<RoutedBucket>>> {
        self.buckets.changes_since(&before.buckets, Arc::ptr_eq)
    }

    /// Whether `other` has the very same nodes, in the same order.
    pub fn has_nodes_of(&self, other: &Self) -> bool {
        self.nodes.iter().map(Arc::as_ptr).eq(other.nodes.iter().map(Arc::as_ptr))
    }

    pub fn restarting_nodes(&self) -> impl Iterator<Item = NodeId> {
        self.restarting.iter().map(|index| self.nodes[*index].id)
    }

    pub fn replica_set(&self, id: ReplicaSetId) -> Option<&ReplicaSet> {
        self.maps.get(id.map as usize)?.sets.get(usize::from(id.set))
    }

    /// The nodes that have answered a ping lately, in order. One that has restarted without the
    /// control server's knowledge does not count: it is empty, and no use for a slot that has
    /// copies.
    pub fn reachable_nodes(&self, now: Instant) -> Vec<NodeId> {
        let reaches = |(node, expected): &(&Arc<RoutedNode>, &Option<Incarnation>)| {
            lock(&node.info.last_pong).is_some_and(|Pong { at, incarnation }| {
                now < at + PING_LIMIT
                    && incarnation.zip(**expected).is_none_or(|(is, was)| is == was)
            })
        };
        let reached = self.nodes.iter().zip(&self.incarnations).filter(reaches);
        let mut nodes: Vec<NodeId> = reached.map(|(node, _)| node.id).collect();
        nodes.sort_unstable();
        nodes
    }
}
