//! Answers a gateway's call for a fence: probes the nodes, asks the planner, and publishes.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Instant,
};

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_model::{
    link::{FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
    problem::Problem,
    routing::NodeRoute,
};
use memdeck_node_io::{
    admin::{NodeError, read_stats},
    board::NodeBoard,
};
use memdeck_planner::fences::{
    FENCE_PROBE_WAIT, FenceProbe, NodeFence, READ_AGAIN, RecentFences, partners, suspects, unfenced,
};
use memdeck_store::{Author, Result, Store, clusters};
use memdeck_supervisor::lock;

use crate::{edit::edit, publisher::Publisher};

pub struct Fences {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
    pub(crate) memory: FenceMemory,
}

#[derive(Default)]
pub(crate) struct FenceMemory {
    /// Every gateway calls at about the same time. Under these locks, the first does the work.
    writes: tokio::sync::Mutex<()>,
    /// When each node's last probe began, and what it found.
    probes: tokio::sync::Mutex<HashMap<NodeId, (Instant, FenceProbe)>>,
    recent: Mutex<RecentFences>,
}

async fn probe(node: &NodeRoute) -> FenceProbe {
    match read_stats(&node.endpoint, FENCE_PROBE_WAIT).await {
        Ok(reading) if reading.incarnation() != node.incarnation => FenceProbe::Restarted,
        Ok(_) | Err(NodeError::Refused) => FenceProbe::Answers,
        Err(NodeError::Dial(DialError::ConnectionLimit)) => FenceProbe::Full,
        Err(_) => FenceProbe::Silent,
    }
}

impl Fences {
    /// A gateway's call for a fence. If it names nodes, it returns once the gateways in contact
    /// have whatever was done about them.
    pub async fn fence(&self, request: FenceRequest) -> Result<()> {
        let FenceRequest { writes, failed_nodes } = request;
        for (field, count) in [("writes", writes.len()), ("failed_nodes", failed_nodes.len())] {
            if count > MAX_FENCES {
                let message = format!("Send at most {MAX_FENCES} at a time.");
                return Err(Problem::invalid(field, message));
            }
        }
        if !writes.is_empty() {
            self.fence_writes(&writes).await?;
        }
        if !failed_nodes.is_empty() {
            self.fence_nodes(&failed_nodes).await?;
            self.publisher.hub.await_acknowledgements(self.publisher.hub.snapshot().version).await;
        }
        Ok(())
    }

    /// The nodes that have not answered since a fence, each with whether it is at its connection limit.
    pub(crate) fn away_nodes(&self) -> BTreeMap<NodeId, bool> {
        let is_unwell =
            |node| self.board.latest(node).is_some_and(|it| it.failures > 0 || it.is_full());
        let away = lock(&self.memory.recent).away(Instant::now(), is_unwell);
        away.into_iter().map(|node| (node, self.board.is_full(node))).collect()
    }

    async fn fence_writes(&self, writes: &[WriteInDoubt]) -> Result<()> {
        let _alone = self.memory.writes.lock().await;
        let by_node = unfenced(&self.publisher.hub.snapshot(), writes);
        if by_node.is_empty() {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        for ((node, cluster), slots) in by_node {
            edit(&mut change, cluster, move |state| state.fence_slots(node, &slots)).await?;
            lock(&self.memory.recent).note(node, Instant::now());
        }
        self.publisher.publish(change).await.map(drop)
    }

    async fn fence_nodes(&self, failed: &[NodeId]) -> Result<()> {
        let asked = Instant::now();
        let mut probes = self.memory.probes.lock().await;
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
        for cluster in &self.publisher.hub.snapshot().clusters {
            let suspects = suspects(cluster, failed);
            if suspects.is_empty()
                || !clusters::fails_over_by_itself(&mut *self.store.connect().await?, cluster.id)
                    .await?
            {
                continue;
            }
            for (node, found) in probe_all(&suspects).await {
                let Some(fault) = found.fault() else { continue };
                let partners = probe_all(&partners(cluster, node)).await;
                let Some(fence) = NodeFence::new(node, fault, &partners) else { continue };
                let mut change = self.store.change(Author::MEMDECK).await?;
                edit(&mut change, cluster.id, move |state| state.fence_node(&fence)).await?;
                lock(&self.memory.recent).note(node, Instant::now());
                self.publisher.publish(change).await?;
            }
        }
        Ok(())
    }
}
