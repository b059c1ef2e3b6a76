//! A gateway's call for a fence: probes the nodes that the planner suspects, and commits its fences.

use futures::future::join_all;
use memdeck_model::{link::FenceRequest, names::NodeId, routing::NodeRoute};
use memdeck_planner::{
    cluster::Commit,
    fences::{FENCE_PROBE_WAIT, FenceProbe, NodeFence, partners, suspects, unfenced},
};

use super::process::ControlProcess;

impl ControlProcess {
    pub async fn fence(&self, FenceRequest { writes, failed_nodes }: FenceRequest) -> Option<()> {
        let snapshot = self.snapshot();
        let by_node = unfenced(&snapshot, &writes);
        if !by_node.is_empty() {
            let fence = self.change(|stored| {
                for (&(node, cluster), slots) in &by_node {
                    stored.edit_cluster(cluster).fence_slots(node, slots);
                    self.note_fence(node, "fences of writes");
                }
                Some(Commit::Publish)
            });
            fence.await?;
        }
        if failed_nodes.is_empty() {
            return Some(());
        }
        for cluster in &snapshot.clusters {
            for (node, found) in self.probe_all(suspects(cluster, &failed_nodes)).await {
                if let Some(fault) = found.fault()
                    && let probes = self.probe_all(partners(cluster, node)).await
                    && let Some(fence) = NodeFence::new(node, fault, &probes)
                {
                    let fence = self.change(|stored| {
                        stored.edit_cluster(cluster.id).fence_node(&fence);
                        self.note_fence(node, "fences of nodes");
                        Some(Commit::Publish)
                    });
                    fence.await?;
                }
            }
        }
        self.await_acknowledgements(self.snapshot().version).await;
        Some(())
    }

    fn note_fence(&self, node: NodeId, kind: &str) {
        self.fences.borrow_mut().note(node, self.clock.now());
        self.database.count(kind, 1);
    }

    async fn probe_all(&self, nodes: Vec<&NodeRoute>) -> Vec<(NodeId, FenceProbe)> {
        let probe = async |node: &NodeRoute| {
            let found = match self.clock.within(FENCE_PROBE_WAIT, self.probe(node.id)).await {
                Some(Some((_, run))) if node.incarnation.as_ref() == Some(&run) => {
                    FenceProbe::Answers
                }
                Some(Some(_)) => FenceProbe::Restarted,
                _ => FenceProbe::Silent,
            };
            (node.id, found)
        };
        join_all(nodes.into_iter().map(probe)).await
    }
}
