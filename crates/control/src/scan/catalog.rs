//! Where each of a cluster's stored keys belongs, as of one moment.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::PathBuf,
};

use memdeck_model::{
    MB,
    copies::Copies,
    names::{BucketId, ClusterId, NodeId},
    routing::{NodeEndpoint, Replica},
};
use memdeck_protocol::keys::StoredKey;

use super::{Setback, link::NODE_WAIT};
use crate::{
    Control, Result,
    nodes::{
        self,
        admin::{Admin, within},
        stats::Reading,
    },
    routing::{self, Layout, Map, Run},
    store::OrProblem,
};

/// Data under older namespaces than these passes for a guest's, and is left for the node to evict.
const MAX_RETIRED_TOKENS: i64 = 100_000;

pub(crate) struct Quota {
    pub id: BucketId,
    /// In bytes.
    pub quota: u64,
    /// The index of its slot map.
    pub map: usize,
}

/// Whose a key on a node is.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    /// An index into [`Catalog::buckets`].
    Bucket(usize),
    /// An extra copy of a move in progress.
    InTransit,
    /// Under a namespace or an epoch that is retired. Neither is ever given again.
    Garbage,
    Guest,
}

#[derive(Clone)]
pub(super) struct Known {
    name: String,
    pub endpoint: NodeEndpoint,
    incarnation: Option<String>,
    /// Should it refuse to list its keys.
    pub why_unlisted: &'static str,
}

impl Known {
    /// Checks that `admin` leads to the process that the slot maps were made for, and to no
    /// successor of it.
    pub async fn verify(&self, node: NodeId, admin: &mut Admin) -> Result<Reading, Setback> {
        let reading = within(NODE_WAIT, admin.stats()).await.map_err(Setback::of(node))?;
        if reading.incarnation() != self.incarnation {
            return Err(Setback::Passing(node, "It has restarted.".to_owned()));
        }
        Ok(reading)
    }
}

pub(crate) struct Catalog {
    pub cluster: ClusterId,
    layout: Layout,
    pub buckets: Vec<Quota>,
    /// The live namespaces, each with the index of its bucket.
    namespaces: HashMap<u64, usize>,
    retired: HashSet<u64>,
    nodes: HashMap<NodeId, Known>,
    pub(super) scratch_folder: PathBuf,
}

impl Control {
    pub(crate) async fn catalog(&self, cluster: ClusterId) -> Result<Catalog> {
        let mut view = self.view().await?;
        let layout = routing::read(&mut view, cluster).await?;
        let query = sqlx::query_as(
            "select id, quota_mb, copies, token, next_token from buckets where cluster_id = $1",
        );
        let rows: Vec<(i64, i64, i32, i64, Option<i64>)> =
            query.bind(cluster.0).fetch_all(&mut *view).await.or_problem()?;
        let (mut buckets, mut namespaces): (Vec<Quota>, HashMap<u64, usize>) = Default::default();
        for (id, quota_mb, copies, namespace, next_namespace) in rows {
            let Some(map) =
                layout.maps.iter().position(|map| i32::from(map.copies.code()) == copies)
            else {
                continue;
            };
            namespaces.extend(
                next_namespace
                    .into_iter()
                    .chain([namespace])
                    .map(|namespace| (namespace as u64, buckets.len())),
            );
            buckets.push(Quota { id: BucketId(id), quota: quota_mb as u64 * MB, map });
        }
        let query = sqlx::query_scalar(
            "select token from retired_tokens where cluster_id = $1 order by retired_at desc limit $2",
        );
        let retired: Vec<i64> = query
            .bind(cluster.0)
            .bind(MAX_RETIRED_TOKENS)
            .fetch_all(&mut *view)
            .await
            .or_problem()?;
        let retired = retired.into_iter().map(|namespace| namespace as u64).collect();
        let nodes = nodes::of_cluster(&mut view, cluster).await?.into_iter().map(|node| {
            let endpoint = node.endpoint(&self.0.vault);
            let why_unlisted = nodes::features::why_no_key_dumps(&self.live_facts(&node));
            (
                node.id,
                Known { name: node.name, endpoint, incarnation: node.incarnation, why_unlisted },
            )
        });
        view.commit().await.or_problem()?;
        Ok(Catalog {
            cluster,
            buckets,
            namespaces,
            retired,
            nodes: nodes.collect(),
            layout,
            scratch_folder: self.0.scratch_folder.clone(),
        })
    }
}

impl Catalog {
    pub fn name(&self, node: NodeId) -> &str {
        self.nodes.get(&node).map_or("that was removed", |known| &known.name)
    }

    pub fn has_node(&self, node: NodeId) -> bool {
        self.nodes.contains_key(&node)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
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
        runs.flat_map(|run| run.replicas.iter().chain(&run.backfilling))
            .map(|replica| replica.node)
            .collect()
    }

    /// Whether any key on the nodes can be Memdeck's.
    pub fn has_written(&self) -> bool {
        !self.namespaces.is_empty() || !self.retired.is_empty()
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

    /// None for a guest's key, and for one from before a flush.
    pub fn place<'k>(&self, stored: &'k [u8]) -> Option<(StoredKey<'k>, &Run)> {
        let key = StoredKey::parse(stored)?;
        Some((key, self.run_of(key.place.namespace, key.place.slot)?))
    }

    fn map(&self, namespace: u64) -> Option<&Map> {
        Some(&self.layout.maps[self.buckets[*self.namespaces.get(&namespace)?].map])
    }

    /// The replicas of a slot, for the bucket that has `namespace`.
    pub fn run_of(&self, namespace: u64, slot: u16) -> Option<&Run> {
        self.map(namespace)?.run_of(slot)
    }

    /// The replicas of all slots, for the bucket that has `namespace`.
    pub fn runs(&self, namespace: u64) -> &[Run] {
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

    pub fn owner(&self, node: NodeId, stored: &[u8]) -> Owner {
        let Some(StoredKey { place, .. }) = StoredKey::parse(stored) else { return Owner::Guest };
        let Some(&index) = self.namespaces.get(&place.namespace) else {
            return if self.retired.contains(&place.namespace) {
                Owner::Garbage
            } else {
                Owner::Guest
            };
        };
        let (map, replica) =
            (&self.layout.maps[self.buckets[index].map], Replica { node, epoch: place.epoch });
        let Some(run) = map.run_of(place.slot) else { return Owner::Guest };
        match run.replicas.iter().position(|other| *other == replica) {
            Some(rank) if rank < map.copies.on(run.replicas.len()) => Owner::Bucket(index),
            None if replica.epoch <= self.layout.last_epoch()
                && !run.backfilling.contains(&replica) =>
            {
                Owner::Garbage
            }
            _ => Owner::InTransit,
        }
    }

    pub(super) fn known(&self, node: NodeId) -> Result<&Known, Setback> {
        let gone = || Setback::Passing(node, "It is no longer in the cluster.".to_owned());
        self.nodes.get(&node).ok_or_else(gone)
    }

    /// Connects to the process that the slot maps were made for, and to no successor of it.
    pub async fn connect(&self, node: NodeId) -> Result<(Admin, Reading), Setback> {
        let known = self.known(node)?;
        let mut admin =
            Admin::connect(&known.endpoint, NODE_WAIT).await.map_err(Setback::of(node))?;
        let reading = known.verify(node, &mut admin).await?;
        Ok((admin, reading))
    }
}
