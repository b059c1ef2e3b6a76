//! Fences that gateways call for. They come within a moment of a node's failure, long before the
//! health worker can judge it, and take from it no more than they must.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Mutex,
    time::{Duration, Instant},
};

use futures::future::join_all;
use memdeck_model::{
    events::Severity,
    link::{FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
    operations::OperationKind,
    problem::Problem,
    routing::{ClusterRoute, Home, NodeRoute, SlotRun, Snapshot},
};

use super::{
    admin::{Admin, NodeError, within},
    find,
};
use crate::{
    Actor, Control, Result,
    access::Permission,
    lock,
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
    /// When each node's last probe began, and whether it answered.
    probes: tokio::sync::Mutex<HashMap<NodeId, (Instant, bool)>>,
    fenced_at: Mutex<HashMap<NodeId, Instant>>,
}

/// A slot of the map with this many copies, and one of its homes.
type SlotHome = (u8, u16, Home);

/// What is still to be fenced of `writes`, by node, with whether it is its slot's only home.
fn unfenced(
    snapshot: &Snapshot,
    writes: &[WriteInDoubt],
) -> BTreeMap<NodeId, HashMap<SlotHome, bool>> {
    let mut found: BTreeMap<NodeId, HashMap<SlotHome, bool>> = BTreeMap::new();
    for &WriteInDoubt { bucket, slot, node, epoch } in writes {
        let locate = || -> Option<(u8, &SlotRun)> {
            let bucket = snapshot.buckets.iter().find(|route| route.id == bucket)?;
            let cluster = snapshot.clusters.iter().find(|route| route.id == bucket.cluster)?;
            let runs = &cluster.maps.iter().find(|map| map.copies == bucket.copies)?.runs;
            Some((bucket.copies, runs.get(runs.partition_point(|run| run.last < slot))?))
        };
        let home = Home { node, epoch };
        if let Some((copies, run)) = locate().filter(|(_, run)| run.homes.contains(&home)) {
            found.entry(node).or_default().insert((copies, slot, home), run.homes.len() == 1);
        }
    }
    found
}

/// The other nodes that can serve a slot whose writes go to `node`.
fn partners(cluster: &ClusterRoute, node: NodeId) -> Vec<&NodeRoute> {
    let runs = cluster.maps.iter().flat_map(|map| &map.runs);
    let ids: BTreeSet<NodeId> = runs
        .filter(|run| run.homes.iter().chain(&run.filling).any(|home| home.node == node))
        .flat_map(|run| run.homes.iter().map(|home| home.node))
        .collect();
    cluster.nodes.iter().filter(|other| other.id != node && ids.contains(&other.id)).collect()
}

/// Whether the node answers, and has not restarted and so lost its keys.
async fn probe(node: &NodeRoute) -> bool {
    let read = async { Admin::connect(&node.endpoint, PROBE_WAIT).await?.stats().await };
    match within(PROBE_WAIT, read).await {
        Ok(reading) => reading.incarnation() == node.incarnation,
        Err(error) => matches!(error, NodeError::Refused),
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

    /// Whether `node` has been fenced, and is not yet known to answer again. Filling it would hold
    /// up writes once more.
    pub(crate) fn is_away_since_fence(&self, node: NodeId) -> bool {
        let mut fenced_at = lock(&self.0.fences.fenced_at);
        fenced_at.retain(|node, at| {
            at.elapsed() < READ_AGAIN
                || self
                    .0
                    .collector
                    .sighting(*node)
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
            let emptied = slots.values().filter(|is_only_home| **is_only_home).count();
            let message = describe_slots(&node.name, slots.len(), emptied);
            change.log(node.entry("node.fenced", message).severity(Severity::Warning)).await?;
            let fence = move |layout: &mut Layout| {
                for (copies, slot, home) in slots.into_keys() {
                    layout.fence_slot(copies, slot, home);
                }
            };
            routing::edit(change.db(), node.cluster_id, fence).await?;
            lock(&self.0.fences.fenced_at).insert(id, Instant::now());
        }
        change.publish().await.map(drop)
    }

    /// A node that only a gateway has lost keeps its copies: that gateway's network may be at fault.
    async fn fence_nodes(&self, failed: BTreeSet<NodeId>) -> Result<()> {
        let asked = Instant::now();
        let mut probes = self.0.fences.probes.lock().await;
        probes.retain(|_, (began, _)| began.elapsed() < READ_AGAIN);
        let mut answering = async |nodes: &[&NodeRoute]| -> BTreeSet<NodeId> {
            let is_stale =
                |node: &&&NodeRoute| probes.get(&node.id).is_none_or(|last| last.0 < asked);
            let (stale, began): (Vec<&NodeRoute>, _) =
                (nodes.iter().filter(is_stale).copied().collect(), Instant::now());
            let answers = join_all(stale.iter().map(|node| probe(node))).await;
            probes.extend(stale.iter().zip(answers).map(|(node, ok)| (node.id, (began, ok))));
            let ids = nodes.iter().map(|node| node.id);
            ids.filter(|id| probes.get(id).is_some_and(|last| last.1)).collect()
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
            let alive = answering(&suspects).await;
            for node in suspects.into_iter().filter(|node| !alive.contains(&node.id)) {
                let others = answering(&partners(cluster, node.id)).await;
                if !others.is_empty() {
                    self.fence_node(node.id, others).await?;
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

    async fn fence_node(&self, id: NodeId, answering: BTreeSet<NodeId>) -> Result<()> {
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
            "The node {} stopped answering, restarted or ran out of connections, so it was fenced: writes go on to the other copies.",
            node.name
        );
        change.log(node.entry("node.fenced", message).severity(Severity::Warning)).await?;
        lock(&self.0.fences.fenced_at).insert(id, Instant::now());
        change.publish().await.map(drop)
    }
}
