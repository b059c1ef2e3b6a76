//! Reads a cluster's catalog from Postgres.

use std::{path::PathBuf, sync::Arc};

use memdeck_model::{names::ClusterId, nodes::NodeFacts};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::{Catalog, CatalogNode},
    meter::CommandMeters,
};
use memdeck_planner::{node::NodeRecord, requirements::why_no_key_dumps};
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
        let retired = catalog::retired_namespaces(&mut view, cluster).await?;
        catalog.retired = retired.into_iter().map(|namespace| namespace as u64).collect();
        for node in nodes::of_cluster(&mut view, cluster).await? {
            let endpoint = self.store.vault.endpoint(&node);
            let why_unlisted = why_no_key_dumps(&live_facts(&self.board, &node));
            let NodeRecord { id, name, incarnation, .. } = node;
            catalog.nodes.insert(id, CatalogNode { name, endpoint, incarnation, why_unlisted });
        }
        view.commit().await?;
        Ok(catalog)
    }
}

/// What the node said last; of one that is down, only what lasts.
pub fn live_facts(board: &NodeBoard, row: &NodeRecord) -> NodeFacts {
    board.facts(row.id).filter(|_| !row.down).unwrap_or_else(|| row.facts.clone())
}
