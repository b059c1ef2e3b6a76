//! Reads a cluster's catalog from Postgres.

use std::{path::PathBuf, sync::Arc};

use memdeck_model::{
    names::{BucketId, ClusterId},
    nodes::NodeFacts,
};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::{Catalog, CatalogNode},
    meter::CommandMeters,
};
use memdeck_planner::requirements::why_no_key_dumps;
use memdeck_store::{
    Result, Store,
    nodes::{self, NodeRow},
    slot_maps, sql,
};

/// Data under older namespaces than these counts as unmanaged, and is left for the node to evict.
const MAX_RETIRED_NAMESPACES: i64 = 100_000;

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
        let rows: Vec<(i64, i64, i32, i64, Option<i64>)> = sql!(
            "select id, quota_mb, copies, token, next_token from buckets where cluster_id = $1",
            cluster.0
        )
        .all(&mut *view)
        .await?;
        for (id, quota_mb, copies, namespace, next_namespace) in rows {
            let namespaces = next_namespace.into_iter().chain([namespace]).map(|it| it as u64);
            catalog.add_bucket(BucketId(id), copies as u8, quota_mb as u64, namespaces);
        }
        let retired: Vec<i64> = sql!(
            "select token from retired_tokens where cluster_id = $1 order by retired_at desc
             limit $2",
            cluster.0,
            MAX_RETIRED_NAMESPACES
        )
        .values(&mut *view)
        .await?;
        catalog.retired = retired.into_iter().map(|namespace| namespace as u64).collect();
        for node in nodes::of_cluster(&mut view, cluster).await? {
            let endpoint = node.endpoint(&self.store.vault);
            let why_unlisted = why_no_key_dumps(&live_facts(&self.board, &node));
            let known = CatalogNode {
                name: node.name,
                endpoint,
                incarnation: node.incarnation,
                why_unlisted,
            };
            catalog.nodes.insert(node.id, known);
        }
        view.commit().await?;
        Ok(catalog)
    }
}

/// What the node said last; of one that is down, only what lasts.
pub fn live_facts(board: &NodeBoard, row: &NodeRow) -> NodeFacts {
    board.facts(row.id).filter(|_| !row.down).unwrap_or_else(|| row.facts.clone())
}
