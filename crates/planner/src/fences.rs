//! Which fences a gateway's call leads to. They come within a moment of a node's failure, long
//! before the health worker can judge it, and take from it no more than they must.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use memdeck_model::{
    link::WriteInDoubt,
    names::{ClusterId, NodeId},
    routing::{BucketRoute, ClusterRoute, NodeRoute, Replica, Snapshot},
};

/// How long a node that has failed a gateway gets to answer the control server. Writes wait meanwhile.
pub const FENCE_PROBE_WAIT: Duration = Duration::from_millis(500);
/// By this long after a fence, the collector has failed to read a node that is still away.
pub const READ_AGAIN: Duration = Duration::from_secs(2);

/// A node's replica of one slot, in the map with this many copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FencedSlot {
    pub copies: u8,
    pub slot: u16,
    pub epoch: u32,
}

/// What is still to be fenced of `writes`, by node.
pub fn unfenced(
    snapshot: &Snapshot,
    writes: &[WriteInDoubt],
) -> BTreeMap<(NodeId, ClusterId), BTreeSet<FencedSlot>> {
    let mut found: BTreeMap<(NodeId, ClusterId), BTreeSet<FencedSlot>> = BTreeMap::new();
    for &WriteInDoubt { bucket, slot, node, epoch } in writes {
        let Some(&BucketRoute { cluster, copies, .. }) = snapshot.bucket(bucket) else { continue };
        let runs = snapshot.runs(cluster, copies);
        let run = runs.get(runs.partition_point(|run| run.last < slot));
        if run.is_some_and(|run| run.replicas.contains(&Replica { node, epoch })) {
            found.entry((node, cluster)).or_default().insert(FencedSlot { copies, slot, epoch });
        }
    }
    found
}

/// The other nodes that can serve a slot whose writes go to `node`.
pub fn partners(cluster: &ClusterRoute, node: NodeId) -> Vec<&NodeRoute> {
    let runs = cluster.maps.iter().flat_map(|map| &map.runs);
    let ids: BTreeSet<NodeId> = runs
        .filter(|run| run.replicas.iter().chain(&run.backfilling).any(|it| it.node == node))
        .flat_map(|run| run.replicas.iter().map(|replica| replica.node))
        .collect();
    cluster.nodes.iter().filter(|other| other.id != node && ids.contains(&other.id)).collect()
}

/// Those of the nodes that have `failed` a gateway whose slots another node can serve. They are
/// probed, if the cluster fails over by itself.
pub fn suspects<'a>(cluster: &'a ClusterRoute, failed: &[NodeId]) -> Vec<&'a NodeRoute> {
    let is_suspect =
        |node: &&NodeRoute| failed.contains(&node.id) && !partners(cluster, node.id).is_empty();
    cluster.nodes.iter().filter(is_suspect).collect()
}

/// What a probe of a suspect, or of one of its [`partners`], found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FenceProbe {
    Answers,
    /// It serves the connections that it has, and takes no more.
    Full,
    Restarted,
    Silent,
}

impl FenceProbe {
    /// Why a gateway cannot use the node, if that is the node's fault. A node that only a gateway
    /// has lost keeps its copies: that gateway's network may be at fault.
    pub fn fault(self) -> Option<&'static str> {
        match self {
            Self::Answers => None,
            Self::Full => Some("is out of connections"),
            Self::Restarted => Some("has restarted"),
            Self::Silent => Some("does not answer"),
        }
    }
}

/// Takes `node` out of the slots that one of the `able` nodes can serve.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeFence {
    pub node: NodeId,
    pub fault: &'static str,
    pub able: BTreeSet<NodeId>,
}

impl NodeFence {
    /// None if none of its `partners` has its keys.
    pub fn new(
        node: NodeId,
        fault: &'static str,
        partners: &[(NodeId, FenceProbe)],
    ) -> Option<Self> {
        let able =
            partners.iter().filter(|(_, it)| matches!(it, FenceProbe::Answers | FenceProbe::Full));
        let able: BTreeSet<NodeId> = able.map(|(partner, _)| *partner).collect();
        (!able.is_empty()).then_some(Self { node, fault, able })
    }
}

/// When each node was last fenced.
#[derive(Debug, Default)]
pub struct RecentFences(BTreeMap<NodeId, Instant>);

impl RecentFences {
    pub fn note(&mut self, node: NodeId, now: Instant) {
        self.0.insert(node, now);
    }

    /// The nodes that are not yet known to answer again. Backfilling one would hold up writes once
    /// more. `is_unwell` is whether a node's last probe failed or found it full.
    pub fn away(&mut self, now: Instant, is_unwell: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        self.0.retain(|node, at| now - *at < READ_AGAIN || is_unwell(*node));
        self.0.keys().copied().collect()
    }
}
