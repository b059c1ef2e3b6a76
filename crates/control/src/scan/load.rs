//! Reads a cluster's catalog from Postgres.

use memdeck_model::names::{BucketId, ClusterId};
use memdeck_node_io::catalog::{Catalog, CatalogNode};
use memdeck_planner::requirements::why_no_key_dumps;

use crate::{Control, Result, nodes, routing, store::OrProblem};

/// Data under older namespaces than these counts as unmanaged, and is left for the node to evict.
const MAX_RETIRED_NAMESPACES: i64 = 100_000;

impl Control {
    pub(crate) async fn catalog(&self, cluster: ClusterId) -> Result<Catalog> {
        let mut view = self.view().await?;
        let mut catalog = Catalog::new(cluster, routing::read(&mut view, cluster).await?);
        catalog.scratch_folder = self.0.scratch_folder.clone();
        let query = sqlx::query_as(
            "select id, quota_mb, copies, token, next_token from buckets where cluster_id = $1",
        );
        let rows: Vec<(i64, i64, i32, i64, Option<i64>)> =
            query.bind(cluster.0).fetch_all(&mut *view).await.or_problem()?;
        for (id, quota_mb, copies, namespace, next_namespace) in rows {
            let namespaces = next_namespace.into_iter().chain([namespace]).map(|it| it as u64);
            catalog.add_bucket(BucketId(id), copies as u8, quota_mb as u64, namespaces);
        }
        let query = sqlx::query_scalar(
            "select token from retired_tokens where cluster_id = $1 order by retired_at desc limit $2",
        );
        let retired: Vec<i64> = query
            .bind(cluster.0)
            .bind(MAX_RETIRED_NAMESPACES)
            .fetch_all(&mut *view)
            .await
            .or_problem()?;
        catalog.retired = retired.into_iter().map(|namespace| namespace as u64).collect();
        for node in nodes::of_cluster(&mut view, cluster).await? {
            let endpoint = node.endpoint(&self.0.vault);
            let why_unlisted = why_no_key_dumps(&self.live_facts(&node));
            let known = CatalogNode {
                name: node.name,
                endpoint,
                incarnation: node.incarnation,
                why_unlisted,
            };
            catalog.nodes.insert(node.id, known);
        }
        view.commit().await.or_problem()?;
        Ok(catalog)
    }
}
