//! Builds the snapshot from the database.

use chrono::{DateTime, Utc};
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId},
    routing::{
        BucketRoute, ClusterRoute, NodeRoute, ScheduledFlush, SecretHash, SlotMap, SlotRun,
        Snapshot,
    },
};
use sqlx::{FromRow, PgConnection, types::Json};

use crate::{
    Control, Result, nodes,
    store::{OrProblem, internal},
    vault::Vault,
};

#[derive(FromRow)]
struct BucketRow {
    id: i64,
    name: String,
    cluster_id: i64,
    copies: i32,
    quota_mb: i64,
    #[sqlx(rename = "token")]
    namespace: i64,
    #[sqlx(rename = "next_token")]
    next_namespace: Option<i64>,
    flush_at: Option<DateTime<Utc>>,
    secret_hash: String,
    old_secret_hash: Option<String>,
    old_secret_expires_at: Option<DateTime<Utc>>,
    port: Option<i32>,
    networks: Vec<String>,
    anonymous: bool,
    notifications: bool,
    #[sqlx(json)]
    limits: Limits,
    #[sqlx(try_from = "String")]
    mode: BucketMode,
}

impl BucketRow {
    fn into_route(self) -> Result<BucketRoute> {
        let current = SecretHash { sha256: self.secret_hash, expires_at: None };
        let old = self
            .old_secret_hash
            .map(|sha256| SecretHash { sha256, expires_at: self.old_secret_expires_at });
        let scheduled = self.flush_at.zip(self.next_namespace);
        Ok(BucketRoute {
            id: BucketId(self.id),
            name: self.name,
            cluster: ClusterId(self.cluster_id),
            copies: self.copies as u8,
            quota_mb: self.quota_mb as u64,
            namespace: self.namespace as u64,
            scheduled_flush: scheduled
                .map(|(at, namespace)| ScheduledFlush { at, namespace: namespace as u64 }),
            secrets: [current].into_iter().chain(old).collect(),
            port: self.port.map(|port| port as u16),
            networks: self
                .networks
                .iter()
                .map(|text| text.parse().map_err(internal))
                .collect::<Result<_>>()?,
            anonymous: self.anonymous,
            limits: self.limits,
            mode: self.mode,
            notifications: self.notifications,
        })
    }
}

/// `db` must see one moment: a change's own transaction, or a repeatable read.
pub(crate) async fn load(db: &mut PgConnection, vault: &Vault) -> Result<Snapshot> {
    let (installation, version): (String, i64) =
        sqlx::query_as("select id, snapshot_version from installation")
            .fetch_one(&mut *db)
            .await
            .or_problem()?;
    let buckets: Vec<BucketRow> = sqlx::query_as("select * from buckets order by id")
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
    Ok(Snapshot {
        installation,
        version: version as u64,
        clusters: load_clusters(db, vault).await?,
        buckets: buckets.into_iter().map(BucketRow::into_route).collect::<Result<_>>()?,
    })
}

async fn load_clusters(db: &mut PgConnection, vault: &Vault) -> Result<Vec<ClusterRoute>> {
    let clusters: Vec<(i64, String, Option<i32>, i64)> =
        sqlx::query_as("select id, name, discovery_port, nodes_version from clusters order by id")
            .fetch_all(&mut *db)
            .await
            .or_problem()?;
    let maps: Vec<(i64, i32, Json<Vec<SlotRun>>)> =
        sqlx::query_as("select cluster_id, copies, runs from slot_maps order by copies")
            .fetch_all(&mut *db)
            .await
            .or_problem()?;
    let nodes = nodes::all(db).await?;
    let route =
        |(id, name, discovery_port, nodes_version): (i64, String, Option<i32>, i64)| ClusterRoute {
            id: ClusterId(id),
            name,
            nodes: (nodes.iter().filter(|node| node.cluster_id.0 == id))
                .map(|node| NodeRoute {
                    id: node.id,
                    endpoint: node.endpoint(vault),
                    zone: node.zone.clone(),
                    incarnation: node.incarnation.clone(),
                })
                .collect(),
            maps: (maps.iter().filter(|(cluster, ..)| *cluster == id))
                .map(|(_, copies, runs)| SlotMap { copies: *copies as u8, runs: runs.0.clone() })
                .collect(),
            discovery_port: discovery_port.map(|port| port as u16),
            nodes_version: nodes_version as u64,
        };
    Ok(clusters.into_iter().map(route).collect())
}

impl Control {
    /// A worker's step: publishes a change whose caller went away between commit and publication.
    pub(crate) async fn refresh_snapshot(&self) -> Result<()> {
        let mut view = self.view().await?;
        let version: i64 = sqlx::query_scalar("select snapshot_version from installation")
            .fetch_one(&mut *view)
            .await
            .or_problem()?;
        if version as u64 > self.0.hub.snapshot().version {
            self.0.hub.publish(load(&mut view, &self.0.vault).await?);
        }
        view.commit().await.or_problem()
    }
}
