//! What sweeps have found on some nodes.

use crate::features::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct MemoryData {
    pub usage: ClusterUsage,
    pub nodes: Vec<SweptNode>,
    /// Whether the page is about its one node, and not about the cluster.
    pub of_node: bool,
    /// The newest deletion of unmanaged keys, for those who may start one.
    pub deletion: Option<KeyJob>,
}

#[derive(Serialize, Deserialize)]
pub struct SweptNode {
    pub id: NodeId,
    pub name: String,
    pub capacity_bytes: Option<u64>,
    pub is_limited: bool,
}

#[cfg(feature = "ssr")]
impl MemoryData {
    pub async fn load(loader: &Loader<'_>, nodes: &[Node]) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let swept = |node: &Node| SweptNode {
            id: node.id,
            name: node.name.clone(),
            capacity_bytes: node.facts.capacity_bytes(),
            is_limited: node_status::is_limited(node),
        };
        let mut usage = control.clusters.usage(actor, &loader.cluster).await?;
        // A node in maintenance holds no bucket's keys, so no quota suffers if it cannot be swept.
        for node in nodes.iter().filter(|node| node_status::is_in_maintenance(node)) {
            usage.nodes.iter_mut().filter(|it| it.node == node.id).for_each(|it| it.problem = None);
        }
        Ok(Self { usage, nodes: nodes.iter().map(swept).collect(), ..Self::default() })
    }

    /// Drops what is known of all but `nodes`.
    pub fn keep(&mut self, nodes: &[Node]) {
        self.nodes.retain(|swept| nodes.iter().any(|node| node.id == swept.id));
        self.usage.nodes.retain(|usage| nodes.iter().any(|node| node.id == usage.node));
    }
}
