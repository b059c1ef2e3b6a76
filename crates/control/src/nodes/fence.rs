//! Fences that gateways call for. They come within a moment of a node's failure, long before the
//! health worker can judge it, and take from it no more than they must.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Mutex,
    time::{Duration, Instant},
};

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_model::{
    events::Severity,
    link::{FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
    operations::OperationKind,
    problem::Problem,
    routing::{ClusterRoute, NodeRoute, Replica, SlotRun, Snapshot},
};

use super::{
    admin::{Admin, NodeError, within},
    find,
};
use crate::{
    Actor, Control, Result,
    access::Permission,
    lock,
    losses::{Baseline, Blame},
    operations::topology::{self, Topology},
    routing::{self, Layout},
    store::OrProblem,
};

/// How long a node that has failed a gateway gets to answer the console. Writes wait meanwhile.
const PROBE_WAIT: Duration = Duration::from_millis(500);
/// By this long after a fence, the collector has failed to read a node that is still away.
const READ_AGAIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Fences {
    /// Every gateway calls at about the same time. Under these locks, the first does the work.
    writes: tokio::sync::Mutex<()>,
    /// When each node's last probe began, and what it found.
    probes: tokio::sync::Mutex<HashMap<NodeId, (Instant, ProbeResult)>>,
    fenced_at: Mutex<HashMap<NodeId, Instant>>,
}

/// A slot of the map with this many copies, and one of its replicas.
type SlotReplica = (u8, u16, Replica);

/// What a probe found.
#[derive(Clone, Copy, PartialEq)]
enum ProbeResult {
    Answers,
    /// It serves the connections that it has, and takes no more.
    Full,
    Restarted,
    Silent,
}

impl ProbeResult {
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

async fn probe(node: &NodeRoute) -> ProbeResult {
    let read = async { Admin::connect(&node.endpoint, PROBE_WAIT).await?.stats().await };
    match within(PROBE_WAIT, read).await {
        Ok(reading) if reading.incarnation() != node.incarnation => ProbeResult::Restarted,
        Ok(_) | Err(NodeError::Refused) => ProbeResult::Answers,
        Err(NodeError::Dial(DialError::ConnectionLimit)) => ProbeResult::Full,
        Err(_) => ProbeResult::Silent,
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

impl Control {
    /// A gateway's call for a fence. If it names nodes, it returns once the gateways in contact
    /// have whatever was done about them.
    pub async fn fence(&self, actor: &Actor, request: FenceRequest) -> Result<()> {
        actor.require(Permission::Serve)?;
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
            self.0.hub.await_acknowledgements(self.0.hub.snapshot().version).await;
        }
        Ok(())
    }

    /// Whether `node` has been fenced, and is not yet known to answer again. Backfilling it would hold
    /// up writes once more.
    pub(crate) fn is_away_since_fence(&self, node: NodeId) -> bool {
        let mut fenced_at = lock(&self.0.fences.fenced_at);
        fenced_at.retain(|node, at| {
            at.elapsed() < READ_AGAIN
                || self
                    .0
                    .collector
                    .latest(*node)
                    .is_some_and(|seen| seen.failures > 0 || seen.is_full())
        });
        fenced_at.contains_key(&node)
    }

    async fn fence_writes(&self, writes: &[WriteInDoubt]) -> Result<()> {
        let _turn = self.0.fences.writes.lock().await;
        let by_node = unfenced(&self.0.hub.snapshot(), writes);
        if by_node.is_empty() {
            return Ok(());
        }
        let mut change = self.failover_change().await?;
        for (id, slots) in by_node {
            let node = find(change.db(), id).await?;
            let baseline = Baseline::read(change.db(), node.cluster_id).await?;
            let replicas: HashSet<SlotReplica> = slots.clone();
            let fence = move |layout: &mut Layout| {
                replicas
                    .into_iter()
                    .for_each(|(copies, slot, replica)| layout.fence_slot(copies, slot, replica));
            };
            let layout = routing::edit(change.db(), node.cluster_id, fence).await?;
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
            lock(&self.0.fences.fenced_at).insert(id, Instant::now());
        }
        change.publish().await.map(drop)
    }

    /// A node that only a gateway has lost keeps its copies: that gateway's network may be at fault.
    async fn fence_nodes(&self, failed: BTreeSet<NodeId>) -> Result<()> {
        let asked = Instant::now();
        let mut probes = self.0.fences.probes.lock().await;
        probes.retain(|_, (began, _)| began.elapsed() < READ_AGAIN);
        let mut probe_all = async |nodes: &[&NodeRoute]| -> Vec<(NodeId, ProbeResult)> {
            let is_stale =
                |node: &&&NodeRoute| probes.get(&node.id).is_none_or(|last| last.0 < asked);
            let stale: Vec<&NodeRoute> = nodes.iter().filter(is_stale).copied().collect();
            let began = Instant::now();
            let results = join_all(stale.iter().map(|node| probe(node))).await;
            probes.extend(stale.iter().zip(results).map(|(node, found)| (node.id, (began, found))));
            nodes.iter().filter_map(|node| Some((node.id, probes.get(&node.id)?.1))).collect()
        };
        let snapshot = self.0.hub.snapshot();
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
        let query = sqlx::query("select from clusters where id = $1 and auto_failover");
        let found = query.bind(cluster.id.0).fetch_optional(&self.0.failover_pool).await;
        Ok(found.or_problem()?.is_some())
    }

    async fn fence_node(&self, id: NodeId, fault: &str, answering: BTreeSet<NodeId>) -> Result<()> {
        let mut change = self.failover_change().await?;
        let node = find(change.db(), id).await?;
        let fence = move |layout: &mut Layout| layout.fence_node(id, &answering);
        let layout = routing::edit(change.db(), node.cluster_id, fence).await?;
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
        lock(&self.0.fences.fenced_at).insert(id, Instant::now());
        change.publish().await.map(drop)
    }
}
