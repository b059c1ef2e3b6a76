//! Builds the snapshot from the database.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId},
    routing::{
        BucketRoute, ClusterRoute, Mirror, NodeRoute, ScheduledFlush, SecretHash, SlotMap, SlotRun,
        Snapshot,
    },
};
use sqlx::{FromRow, types::Json};

use crate::{Db, Result, Store, adoptions, internal, nodes, pool::RouteCache, sql, vault::Vault};

#[derive(FromRow)]
struct BucketRouteRow {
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
    coalesce_gets: bool,
    #[sqlx(json)]
    limits: Limits,
    #[sqlx(try_from = "String")]
    mode: BucketMode,
    slot_seed: Option<i64>,
}

impl BucketRouteRow {
    fn into_route(self) -> Result<BucketRoute> {
        let current = SecretHash { sha256: self.secret_hash, expires_at: None };
        let old = self
            .old_secret_hash
            .map(|sha256| SecretHash { sha256, expires_at: self.old_secret_expires_at });
        let scheduled = self.flush_at.zip(self.next_namespace);
        let networks = self.networks.iter().map(|text| text.parse());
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
            networks: networks.collect::<Result<_, _>>().map_err(internal)?,
            anonymous: self.anonymous,
            limits: self.limits,
            mode: self.mode,
            notifications: self.notifications,
            coalesce_gets: self.coalesce_gets,
            slot_seed: self.slot_seed,
            mirror: None,
            old_servers: None,
        })
    }
}

/// `db` must see one moment: a change's own transaction, or a repeatable read.
pub async fn load(db: &mut Db, store: &Store) -> Result<Snapshot> {
    let (installation, version): (String, i64) =
        sql!("select id, snapshot_version from installation").one(db).await?;
    let clusters: Vec<ClusterRoute> = load_clusters(db, &store.vault).await?;
    let mut buckets: Vec<BucketRoute> = load_buckets(db, &store.routes).await?;
    add_moves(db, &clusters, &mut buckets).await?;
    Ok(Snapshot { installation, version: version as u64, clusters, buckets })
}

/// Adds mirrors and old servers, and suspends the buckets that a copy has yet to fill.
async fn add_moves(
    db: &mut Db,
    clusters: &[ClusterRoute],
    buckets: &mut [BucketRoute],
) -> Result<()> {
    fn with_id(buckets: &mut [BucketRoute], id: i64) -> Option<&mut BucketRoute> {
        buckets.get_mut(buckets.binary_search_by_key(&id, |route| route.id.0).ok()?)
    }
    let query = sql!("select bucket_id, cluster_id, copies, salt from bucket_mirrors");
    for (id, cluster, copies, salt) in query.all::<(i64, i64, i32, i64)>(db).await? {
        if let Some(route) = with_id(buckets, id) {
            let (cluster, copies) = (ClusterId(cluster), copies as u8);
            route.mirror = Some(Mirror { cluster, copies, salt: salt.cast_unsigned() });
        }
    }
    for row in adoptions::select(db, None).await?.into_iter().filter(|row| !row.is_finished()) {
        if let Some(route) = with_id(buckets, row.bucket_id.0) {
            let nodes = clusters.iter().flat_map(|cluster| &cluster.nodes);
            route.old_servers = Some(Box::new(row.into_route(nodes)));
        }
    }
    const UNFILLED: &str = "
        select (bucket_order -> 'new_bucket' ->> 0)::bigint from operations
        where state = 'running' and bucket_order ->> 'action' = 'copy' and phase <> 'finishing'";
    for id in sql!(UNFILLED).values(db).await? {
        with_id(buckets, id).into_iter().for_each(|route| route.mode = BucketMode::Suspended);
    }
    Ok(())
}

/// By id. Only rows that have changed are read, as there can be thousands and a change touches one.
async fn load_buckets(db: &mut Db, cache: &RouteCache) -> Result<Vec<BucketRoute>> {
    // The transaction that wrote a row, and the command within it.
    const SQL: &str = "
        select coalesce(array_agg(id), '{}'),
               coalesce(array_agg(xmin::text::bigint | (cmin::text::bigint << 32)), '{}') from buckets";
    let (ids, writers): (Vec<i64>, Vec<i64>) = sql!(SQL).one(db).await?;
    let writers: HashMap<i64, i64> = ids.into_iter().zip(writers).collect();
    let mut known = std::mem::take(&mut *cache.lock().map_err(internal)?);
    known.retain(|(id, writer), _| writers.get(id) == Some(writer));
    let is_new = |id: &i64| !known.contains_key(&(*id, writers[id]));
    let new: Vec<i64> = writers.keys().copied().filter(is_new).collect();
    for row in
        sql!("select * from buckets where id = any($1)", new).all::<BucketRouteRow>(db).await?
    {
        known.insert((row.id, writers[&row.id]), row.into_route()?);
    }
    let mut buckets: Vec<BucketRoute> = known.values().cloned().collect();
    buckets.sort_by_cached_key(|bucket| bucket.id);
    *cache.lock().map_err(internal)? = known;
    Ok(buckets)
}

async fn load_clusters(db: &mut Db, vault: &Vault) -> Result<Vec<ClusterRoute>> {
    let query = sql!("select id, name, discovery_port, nodes_version from clusters order by id");
    let clusters: Vec<(i64, String, Option<i32>, i64)> = query.all(db).await?;
    let query = sql!("select cluster_id, copies, runs from slot_maps order by copies");
    let maps: Vec<(i64, i32, Json<Vec<SlotRun>>)> = query.all(db).await?;
    let nodes = nodes::all(db).await?;
    let route =
        |(id, name, discovery_port, nodes_version): (i64, String, Option<i32>, i64)| ClusterRoute {
            id: ClusterId(id),
            name,
            nodes: (nodes.iter().filter(|node| node.cluster_id.0 == id))
                .map(|node| NodeRoute {
                    id: node.id,
                    endpoint: vault.endpoint(node),
                    zone: node.zone.clone(),
                    incarnation: node.incarnation.clone(),
                    restarting: node.restarting_until.is_some(),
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

pub async fn version(db: &mut Db) -> Result<u64> {
    sql!("select snapshot_version from installation").value(db).await.map(i64::cast_unsigned)
}

/// Counts one more snapshot, and gives its version.
pub async fn next_version(db: &mut Db) -> Result<u64> {
    const SQL: &str = "update installation set snapshot_version = snapshot_version + 1 returning snapshot_version";
    sql!(SQL).value(db).await.map(i64::cast_unsigned)
}
