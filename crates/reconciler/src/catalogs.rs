//! Reads a cluster's catalog from Postgres.

use std::{path::PathBuf, sync::Arc};

use memdeck_model::{
    adoption::{KeyListing, OldServer},
    names::ClusterId,
    nodes::NodeFacts,
    routing::{OldServerRoute, OldServersRoute},
};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::{Catalog, CatalogNode},
    meter::CommandMeters,
};
use memdeck_planner::{layout::Layout, node::NodeRecord, requirements::why_no_key_dumps};
use memdeck_store::{Result, Store, catalog, nodes, slot_maps};

pub struct Catalogs {
    pub store: Store,
    pub board: Arc<NodeBoard>,
    /// Where lists of keys are kept while they are moved or swept.
    pub scratch_folder: PathBuf,
    pub meters: Arc<CommandMeters>,
}

impl Catalogs {
    pub async fn load(&self, cluster: ClusterId) -> Result<Catalog> {
        let mut view = self.store.view().await?;
        let mut catalog = Catalog::new(cluster, slot_maps::read(&mut view, cluster).await?);
        catalog.scratch_folder = self.scratch_folder.clone();
        for bucket in catalog::buckets(&mut view, cluster).await? {
            let namespaces =
                bucket.next_namespace.map(|it| it as u64).into_iter().chain([bucket.namespace]);
            catalog.add_bucket(bucket.id, bucket.copies, bucket.quota_mb as u64, namespaces);
        }
        for (copies, namespace) in catalog::mirrors(&mut view, cluster).await? {
            catalog.add_mirror(copies as u8, [namespace.cast_unsigned()]);
        }
        let retired = catalog::retired_namespaces(&mut view, cluster).await?;
        catalog.retired = retired.into_iter().map(|namespace| namespace as u64).collect();
        for node in nodes::of_cluster(&mut view, cluster).await? {
            let endpoint = self.store.vault.endpoint(&node);
            let why_unlisted = why_no_key_dumps(&live_facts(&self.board, &node));
            let NodeRecord { id, name, incarnation, .. } = node;
            let listing = KeyListing::Complete;
            let known = CatalogNode { name, endpoint, incarnation, why_unlisted, listing };
            catalog.nodes.insert(id, known);
        }
        view.commit().await?;
        Ok(catalog)
    }

    /// One that only knows how to reach the nodes of `clusters`, and the servers of `adoption`.
    pub async fn of_nodes(
        &self,
        clusters: &[ClusterId],
        adoption: Option<&OldServersRoute>,
    ) -> Result<Catalog> {
        let mut catalog = Catalog::new(ClusterId::default(), Layout::new(Vec::new(), 0));
        catalog.scratch_folder = self.scratch_folder.clone();
        for cluster in clusters {
            catalog.nodes.extend(self.load(*cluster).await?.nodes);
        }
        for OldServerRoute { node, label, weight, listing } in
            adoption.iter().flat_map(|it| &it.servers)
        {
            let (address, label) = (node.endpoint.address.clone(), label.clone());
            let server =
                OldServer { address, label, weight: *weight, version: None, listing: *listing };
            catalog.nodes.insert(node.id, CatalogNode::old_server(&server, node.endpoint.clone()));
        }
        Ok(catalog)
    }
}

/// What the node said last; of one that is down, only what lasts.
pub fn live_facts(board: &NodeBoard, row: &NodeRecord) -> NodeFacts {
    board.facts(row.id).filter(|_| !row.down).unwrap_or_else(|| row.facts.clone())
}
