//! Where each of a cluster's stored keys belongs, as of one moment.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::PathBuf,
};

use memdeck_model::{
    MB,
    adoption::{KeyListing, OldServer},
    copies::Copies,
    names::{BucketId, ClusterId, NodeId},
    routing::{NodeEndpoint, Replica},
};
use memdeck_planner::layout::{Layout, LayoutMap, LayoutRun};
use memdeck_protocol::keys::StoredKey;

use crate::{
    admin::{AdminConnection, NODE_WAIT, within},
    error::ScanError,
    stats::StatsReading,
};

pub struct CatalogBucket {
    pub id: BucketId,
    /// In bytes.
    pub quota: u64,
    /// The index of its slot map.
    pub map: usize,
}

/// Whose a key on a node is.
#[derive(Clone, Copy)]
pub enum KeyOwner {
    /// An index into [`Catalog::buckets`].
    Bucket(usize),
    /// An extra copy of a move in progress, or a key of a mirror.
    InTransit,
    /// Under a namespace or an epoch that is retired. Neither is ever given again.
    Garbage,
    Unmanaged,
}

#[derive(Clone)]
pub struct CatalogNode {
    pub name: String,
    pub endpoint: NodeEndpoint,
    pub incarnation: Option<String>,
    /// Should it refuse to list its keys.
    pub why_unlisted: &'static str,
    /// Only an old server is asked for a partial list.
    pub listing: KeyListing,
}

impl CatalogNode {
    pub fn old_server(server: &OldServer, endpoint: NodeEndpoint) -> Self {
        let why_unlisted =
            "That takes memcached 1.4.31 or later, with its LRU crawler and its dumps on.";
        let (name, listing) = (server.address.to_string(), server.listing);
        Self { name, endpoint, incarnation: None, why_unlisted, listing }
    }

    /// Checks that `admin` leads to the process that the slot maps were made for, and to no
    /// successor of it. An old server is in no slot map, and may restart.
    pub async fn verify(
        &self,
        node: NodeId,
        admin: &mut AdminConnection,
    ) -> Result<StatsReading, ScanError> {
        let reading = within(NODE_WAIT, admin.stats()).await.map_err(ScanError::of(node))?;
        if !node.is_old_server() && reading.incarnation() != self.incarnation {
            return Err(ScanError::Transient(node, "It has restarted.".to_owned()));
        }
        Ok(reading)
    }
}

pub struct Catalog {
    pub cluster: ClusterId,
    pub layout: Layout,
    pub buckets: Vec<CatalogBucket>,
    /// The live namespaces, each with the index of its bucket.
    namespaces: HashMap<u64, usize>,
    /// Those of buckets' mirrors, each with the index of its slot map.
    mirrors: HashMap<u64, usize>,
    /// Namespaces from before a flush, or of deleted buckets.
    pub retired: HashSet<u64>,
    pub nodes: HashMap<NodeId, CatalogNode>,
    /// Where lists of keys are kept.
    pub scratch_folder: PathBuf,
}

impl Catalog {
    /// With no buckets and no nodes yet.
    pub fn new(cluster: ClusterId, layout: Layout) -> Self {
        let (buckets, namespaces, mirrors, retired, nodes, scratch_folder) = Default::default();
        Self { cluster, layout, buckets, namespaces, mirrors, retired, nodes, scratch_folder }
    }

    /// `namespaces` are its present one, and that of a flush which is still to come.
    pub fn add_bucket(
        &mut self,
        id: BucketId,
        copies: u8,
        quota_mb: u64,
        namespaces: impl IntoIterator<Item = u64>,
    ) {
        if let Some(map) = self.layout.maps.iter().position(|map| map.copies.code() == copies) {
            let index = self.buckets.len();
            self.namespaces.extend(namespaces.into_iter().map(|namespace| (namespace, index)));
            self.buckets.push(CatalogBucket { id, quota: quota_mb * MB, map });
        }
    }

    /// A mirror's keys move with their slots, and count towards no bucket.
    pub fn add_mirror(&mut self, copies: u8, namespaces: impl IntoIterator<Item = u64>) {
        if let Some(map) = self.layout.maps.iter().position(|map| map.copies.code() == copies) {
            self.mirrors.extend(namespaces.into_iter().map(|namespace| (namespace, map)));
        }
    }

    pub fn name(&self, node: NodeId) -> &str {
        self.nodes.get(&node).map_or("that was removed", |known| &known.name)
    }

    /// The index of the bucket that has `namespace`.
    pub fn bucket_of(&self, namespace: u64) -> Option<usize> {
        self.namespaces.get(&namespace).copied()
    }

    pub fn has_nodes(&self) -> bool {
        !self.nodes.is_empty()
    }

    /// The nodes that have slots, or are being given some.
    pub fn replicas(&self) -> BTreeSet<NodeId> {
        let runs = self.layout.maps.iter().flat_map(|map| &map.runs);
        runs.flat_map(LayoutRun::written).map(|replica| replica.node).collect()
    }

    /// Whether any key on the nodes can be Memdeck's.
    pub fn has_written(&self) -> bool {
        !(self.namespaces.is_empty() && self.mirrors.is_empty() && self.retired.is_empty())
    }

    /// Whether any bucket has more than one copy.
    pub fn has_copies(&self) -> bool {
        self.layout.in_use().any(|map| map.copies != Copies::ONE)
    }

    /// The nodes that have keys to hand over.
    pub fn sources(&self) -> BTreeSet<NodeId> {
        self.layout.flows().iter().map(|flow| flow.from).collect()
    }

    /// The nodes that are being filled.
    pub fn receivers(&self) -> BTreeSet<NodeId> {
        self.layout.flows().iter().map(|flow| flow.to).collect()
    }

    /// The nodes that serve any bucket's keys.
    pub fn holders(&self) -> BTreeSet<NodeId> {
        let runs = self.layout.in_use().flat_map(|map| &map.runs);
        runs.flat_map(|run| &run.replicas).map(|replica| replica.node).collect()
    }

    /// None for an unmanaged key, and for one from before a flush.
    pub fn place<'k>(&self, stored: &'k [u8]) -> Option<(StoredKey<'k>, &LayoutRun)> {
        let key = StoredKey::parse(stored)?;
        Some((key, self.run_of(key.place.namespace, key.place.slot)?))
    }

    fn map(&self, namespace: u64) -> Option<&LayoutMap> {
        let of_bucket = self.bucket_of(namespace).map(|index| self.buckets[index].map);
        Some(&self.layout.maps[of_bucket.or_else(|| self.mirrors.get(&namespace).copied())?])
    }

    /// The replicas of a slot, for the bucket that has `namespace`.
    pub fn run_of(&self, namespace: u64, slot: u16) -> Option<&LayoutRun> {
        self.map(namespace)?.run_of(slot)
    }

    /// The replicas of all slots, for the bucket that has `namespace`.
    pub fn runs(&self, namespace: u64) -> &[LayoutRun] {
        self.map(namespace).map_or(&[], |map| &map.runs)
    }

    /// The nodes that decide any key of the bucket that has `namespace`.
    pub fn primaries(&self, namespace: u64) -> Vec<NodeId> {
        let primaries =
            self.runs(namespace).iter().filter_map(|run| Some(run.replicas.first()?.node));
        primaries.collect::<BTreeSet<NodeId>>().into_iter().collect()
    }

    /// The slot of a key that `node` has to hand over, and how many nodes it goes to.
    pub fn copies_wanted(&self, node: NodeId, stored: &[u8]) -> Option<(u16, usize)> {
        let (key, run) = self.place(stored)?;
        let is_primary = run.replicas.first() == Some(&Replica { node, epoch: key.place.epoch });
        (is_primary && !run.backfilling.is_empty())
            .then_some((key.place.slot, run.backfilling.len()))
    }

    pub fn owner(&self, node: NodeId, stored: &[u8]) -> KeyOwner {
        let Some(StoredKey { place, .. }) = StoredKey::parse(stored) else {
            return KeyOwner::Unmanaged;
        };
        let Some(&index) = self.namespaces.get(&place.namespace) else {
            return match place.namespace {
                namespace if self.mirrors.contains_key(&namespace) => KeyOwner::InTransit,
                namespace if self.retired.contains(&namespace) => KeyOwner::Garbage,
                _ => KeyOwner::Unmanaged,
            };
        };
        let (map, replica) =
            (&self.layout.maps[self.buckets[index].map], Replica { node, epoch: place.epoch });
        let Some(run) = map.run_of(place.slot) else { return KeyOwner::Unmanaged };
        match run.replicas.iter().position(|other| *other == replica) {
            Some(rank) if rank < map.copies.on(run.replicas.len()) => KeyOwner::Bucket(index),
            None if replica.epoch <= self.layout.last_epoch()
                && !run.backfilling.contains(&replica) =>
            {
                KeyOwner::Garbage
            }
            _ => KeyOwner::InTransit,
        }
    }

    pub fn known(&self, node: NodeId) -> Result<&CatalogNode, ScanError> {
        let gone = || ScanError::Transient(node, "It is no longer in the cluster.".to_owned());
        self.nodes.get(&node).ok_or_else(gone)
    }

    /// Connects to the process that the slot maps were made for, and to no successor of it.
    pub async fn connect(
        &self,
        node: NodeId,
    ) -> Result<(AdminConnection, StatsReading), ScanError> {
        let known = self.known(node)?;
        let mut admin = AdminConnection::connect(&known.endpoint, NODE_WAIT)
            .await
            .map_err(ScanError::of(node))?;
        let reading = known.verify(node, &mut admin).await?;
        Ok((admin, reading))
    }
}
