//! Fences that gateways call for. They come within a moment of a node's failure, long before the
//! health worker can judge it, and take from it no more than they must.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_distribution::Hub;
use memdeck_model::{
    events::Severity,
    link::{FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
    operations::OperationKind,
    problem::Problem,
    routing::{ClusterRoute, NodeRoute, Replica, SlotRun, Snapshot},
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
};
use memdeck_planner::layout::Layout;
use memdeck_store::{Result, Store, events::Author, nodes, slot_maps, sql};
use memdeck_supervisor::lock;

use crate::{
    Publisher,
    losses::slots::{Baseline, Blame},
    topology::{self, Topology},
};

/// How long a node that has failed a gateway gets to answer the console. Writes wait meanwhile.
const PROBE_WAIT: Duration = Duration::from_millis(500);
/// By this long after a fence, the collector has failed to read a node that is still away.
const READ_AGAIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct FenceLocks {
    /// Every gateway calls at about the same time. Under these locks, the first does the work.
    writes: tokio::sync::Mutex<()>,
    /// When each node's last probe began, and what it found.
    probes: tokio::sync::Mutex<HashMap<NodeId, (Instant, FenceProbe)>>,
    fenced_at: Mutex<HashMap<NodeId, Instant>>,
}

/// A slot of the map with this many copies, and one of its replicas.
type SlotReplica = (u8, u16, Replica);

/// What a probe found.
#[derive(Clone, Copy, PartialEq)]
enum FenceProbe {
    Answers,
    /// It serves the connections that it has, and takes no more.
    Full,
    Restarted,
    Silent,
}

pub struct Fences {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
    pub(crate) locks: FenceLocks,
}

impl FenceProbe {
    /// Why a gateway cannot use the node, if that is the node's fault.
    fn fault(self) -> Option<&'static str> {
        match self {
            Self::Answers => None,
            Self::Full => Some("is out of connections"),
            Self::Restarted => Some("has restarted"),
            Self::Silent => Some("does not answer"),
        }
    }

    fn has_its_keys(self) -> bool {
        matches!(self, Self::Answers | Self::Full)
    }
}

/// What is still to be fenced of `writes`, by node.
fn unfenced(
    snapshot: &Snapshot,
    writes: &[WriteInDoubt],
) -> BTreeMap<NodeId, HashSet<SlotReplica>> {
    let mut found: BTreeMap<NodeId, HashSet<SlotReplica>> = BTreeMap::new();
    for &WriteInDoubt { bucket, slot, node, epoch } in writes {
        let locate = || -> Option<(u8, &SlotRun)> {
            let bucket = snapshot.buckets.iter().find(|route| route.id == bucket)?;
            let cluster = snapshot.clusters.iter().find(|route| route.id == bucket.cluster)?;
            let runs = &cluster.maps.iter().find(|map| map.copies == bucket.copies)?.runs;
            Some((bucket.copies, runs.get(runs.partition_point(|run| run.last < slot))?))
        };
        let replica = Replica { node, epoch };
        if let Some((copies, _)) = locate().filter(|(_, run)| run.replicas.contains(&replica)) {
            found.entry(node).or_default().insert((copies, slot, replica));
        }
    }
    found
}

/// The other nodes that can serve a slot whose writes go to `node`.
fn partners(cluster: &ClusterRoute, node: NodeId) -> Vec<&NodeRoute> {
    let runs = cluster.maps.iter().flat_map(|map| &map.runs);
    let ids: BTreeSet<NodeId> = runs
        .filter(|run| {
            run.replicas.iter().chain(&run.backfilling).any(|replica| replica.node == node)
        })
        .flat_map(|run| run.replicas.iter().map(|replica| replica.node))
        .collect();
    cluster.nodes.iter().filter(|other| other.id != node && ids.contains(&other.id)).collect()
}

async fn probe(node: &NodeRoute) -> FenceProbe {
    let read = async { AdminConnection::connect(&node.endpoint, PROBE_WAIT).await?.stats().await };
    match within(PROBE_WAIT, read).await {
        Ok(reading) if reading.incarnation() != node.incarnation => FenceProbe::Restarted,
        Ok(_) | Err(NodeError::Refused) => FenceProbe::Answers,
        Err(NodeError::Dial(DialError::ConnectionLimit)) => FenceProbe::Full,
        Err(_) => FenceProbe::Silent,
    }
}

fn describe_slots(name: &str, slots: usize, emptied: usize) -> String {
    let fenced = if slots == 1 { "1 slot was".to_owned() } else { format!("{slots} slots were") };
    let outcome = match (emptied, slots) {
        (0, _) => "Other copies have the keys.".to_owned(),
        (1, 1) => "It had no other copy, and starts empty.".to_owned(),
        (1, _) => "1 had no other copy, and starts empty.".to_owned(),
        _ => format!("{emptied} had no other copy, and start empty."),
    };
    format!(
        "The node {name} left writes unanswered, so {fenced} fenced to keep them from being read. {outcome}"
    )
}

impl Fences {
    /// A gateway's call for a fence. If it names nodes, it returns once the gateways in contact
    /// have whatever was done about them.
    pub async fn fence(&self, request: FenceRequest) -> Result<()> {
        let FenceRequest { writes, failed_nodes } = request;
        for (field, count) in [("writes", writes.len()), ("failed_nodes", failed_nodes.len())] {
            if count > MAX_FENCES {
                return Err(Problem::invalid(
                    field,
                    format!("Send at most {MAX_FENCES} at a time."),
                ));
            }
        }
        if !writes.is_empty() {
            self.fence_writes(&writes).await?;
        }
        if !failed_nodes.is_empty() {
            self.fence_nodes(failed_nodes.into_iter().collect()).await?;
            self.hub.await_acknowledgements(self.hub.snapshot().version).await;
        }
        Ok(())
    }

    /// Whether `node` has been fenced, and is not yet known to answer again. Backfilling it would hold
    /// up writes once more.
    pub(crate) fn is_away_since_fence(&self, node: NodeId) -> bool {
        let mut fenced_at = lock(&self.locks.fenced_at);
        fenced_at.retain(|node, at| {
            at.elapsed() < READ_AGAIN
                || self.board.latest(*node).is_some_and(|seen| seen.failures > 0 || seen.is_full())
        });
        fenced_at.contains_key(&node)
    }

    async fn fence_writes(&self, writes: &[WriteInDoubt]) -> Result<()> {
        let _turn = self.locks.writes.lock().await;
        let by_node = unfenced(&self.hub.snapshot(), writes);
        if by_node.is_empty() {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        for (id, slots) in by_node {
            let node = nodes::find(change.db(), id).await?;
            let baseline = Baseline::read(change.db(), node.cluster_id).await?;
            let replicas: HashSet<SlotReplica> = slots.clone();
            let fence = move |layout: &mut Layout| {
                replicas
                    .into_iter()
                    .for_each(|(copies, slot, replica)| layout.fence_slot(copies, slot, replica));
            };
            let layout = slot_maps::edit(change.db(), node.cluster_id, fence).await?;
            // The node stays a replica only where it was the last.
            let is_emptied = |(copies, slot, _): &&SlotReplica| {
                let maps = layout.maps.iter().filter(|map| map.copies.code() == *copies);
                let mut replicas =
                    maps.filter_map(|map| map.run_of(*slot)).flat_map(|run| &run.replicas);
                replicas.any(|replica| replica.node == id)
            };
            let message =
                describe_slots(&node.name, slots.len(), slots.iter().filter(is_emptied).count());
            change.log(node.entry("node.fenced", message).severity(Severity::Warning)).await?;
            let cause = format!("The node {} was fenced, and had the only copy.", node.name);
            baseline.record(change.db(), Blame::Node(id), cause).await?;
            lock(&self.locks.fenced_at).insert(id, Instant::now());
        }
        self.publisher.publish(change).await.map(drop)
    }

    /// A node that only a gateway has lost keeps its copies: that gateway's network may be at fault.
    async fn fence_nodes(&self, failed: BTreeSet<NodeId>) -> Result<()> {
        let asked = Instant::now();
        let mut probes = self.locks.probes.lock().await;
        probes.retain(|_, (began, _)| began.elapsed() < READ_AGAIN);
        let mut probe_all = async |nodes: &[&NodeRoute]| -> Vec<(NodeId, FenceProbe)> {
            let is_stale =
                |node: &&&NodeRoute| probes.get(&node.id).is_none_or(|last| last.0 < asked);
            let stale: Vec<&NodeRoute> = nodes.iter().filter(is_stale).copied().collect();
            let began = Instant::now();
            let results = join_all(stale.iter().map(|node| probe(node))).await;
            probes.extend(stale.iter().zip(results).map(|(node, found)| (node.id, (began, found))));
            nodes.iter().filter_map(|node| Some((node.id, probes.get(&node.id)?.1))).collect()
        };
        let snapshot = self.hub.snapshot();
        for cluster in &snapshot.clusters {
            let is_suspect = |node: &&NodeRoute| {
                failed.contains(&node.id) && !partners(cluster, node.id).is_empty()
            };
            let suspects: Vec<&NodeRoute> = cluster.nodes.iter().filter(is_suspect).collect();
            if suspects.is_empty() || !self.fails_over_by_itself(cluster).await? {
                continue;
            }
            for (node, found) in probe_all(&suspects).await {
                let Some(fault) = found.fault() else { continue };
                let others = probe_all(&partners(cluster, node)).await.into_iter();
                let able = others.filter(|(_, found)| found.has_its_keys());
                let able: BTreeSet<NodeId> = able.map(|(other, _)| other).collect();
                if !able.is_empty() {
                    self.fence_node(node, fault, able).await?;
                }
            }
        }
        Ok(())
    }

    async fn fails_over_by_itself(&self, cluster: &ClusterRoute) -> Result<bool> {
        sql!("select from clusters where id = $1 and auto_failover", cluster.id.0)
            .exists(&mut *self.store.connect().await?)
            .await
    }

    async fn fence_node(&self, id: NodeId, fault: &str, answering: BTreeSet<NodeId>) -> Result<()> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        let node = nodes::find(change.db(), id).await?;
        let fence = move |layout: &mut Layout| layout.fence_node(id, &answering);
        let layout = slot_maps::edit(change.db(), node.cluster_id, fence).await?;
        // Missing copies do not wait for a planned move, which may be throttled for hours.
        let topology = Topology::read(change.db(), node.cluster_id).await?;
        if layout.lacks_copies(topology.members().len())
            && (topology.running.iter())
                .any(|running| running.kind == OperationKind::Rebalance && running.is_moving())
        {
            topology::settle(change.db(), node.cluster_id).await?;
        }
        let message = format!(
            "The node {} {fault}, so it was fenced: writes go on to the other copies.",
            node.name
        );
        change.log(node.entry("node.fenced", message).severity(Severity::Warning)).await?;
        lock(&self.locks.fenced_at).insert(id, Instant::now());
        self.publisher.publish(change).await.map(drop)
    }
}
