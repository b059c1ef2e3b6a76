//! Builds the snapshot from the database: the last one, with the clusters and buckets read anew that
//! `routing_changes` names. Triggers fill that table, so a table that is read here needs one.

use chrono::{DateTime, Utc};
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId},
    route_list::RouteList,
    routing::{
        BucketRoute, ClusterRoute, Mirror, NodeRoute, ScheduledFlush, SecretHash, SlotMap, SlotRun,
        Snapshot,
    },
};
use sqlx::{FromRow, types::Json};

use crate::{
    Db, Result, Store, adoptions, internal, nodes, pool::StampedSnapshot, sql, vault::Vault,
};

/// The versions that `routing_changes` keeps. A snapshot that is older is read whole.
const KEPT_VERSIONS: i64 = 200;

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
    mirror_cluster_id: Option<i64>,
    mirror_copies: Option<i32>,
    salt: Option<i64>,
    is_adopting: bool,
    is_unfilled: bool,
}

impl BucketRouteRow {
    fn into_route(self) -> Result<BucketRoute> {
        let current = SecretHash { sha256: self.secret_hash, expires_at: None };
        let old = self
            .old_secret_hash
            .map(|sha256| SecretHash { sha256, expires_at: self.old_secret_expires_at });
        let scheduled = self.flush_at.zip(self.next_namespace);
        let networks = self.networks.iter().map(|text| text.parse());
        let mirror = self.mirror_cluster_id.zip(self.mirror_copies).zip(self.salt);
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
            mode: if self.is_unfilled { BucketMode::Suspended } else { self.mode },
            notifications: self.notifications,
            coalesce_gets: self.coalesce_gets,
            slot_seed: self.slot_seed,
            mirror: mirror.map(|((cluster, copies), salt)| Mirror {
                cluster: ClusterId(cluster),
                copies: copies as u8,
                salt: salt.cast_unsigned(),
            }),
            old_servers: None,
        })
    }
}

/// The snapshot that is committed, unless its version is `known` or lower.
pub async fn newer_than(store: &Store, known: u64) -> Result<Option<Snapshot>> {
    // First, so that it is no newer than what the view sees.
    let last: StampedSnapshot = store.last_snapshot();
    let mut view = store.view().await?;
    let mut newer: Option<Snapshot> = None;
    if version(&mut view).await? > known {
        let loaded: StampedSnapshot = load(&mut view, &store.vault, last).await?;
        newer = Some(loaded.snapshot.clone());
        store.keep_snapshot(loaded);
    }
    view.commit().await.map(|()| newer)
}

/// Whether reading only the changes gives what reading everything does. After a write that went
/// around the triggers it does not.
pub async fn agrees_with_tables(store: &Store) -> Result<bool> {
    let last: StampedSnapshot = store.last_snapshot();
    let mut view = store.view().await?;
    let patched: StampedSnapshot = load(&mut view, &store.vault, last).await?;
    let whole: StampedSnapshot = load(&mut view, &store.vault, StampedSnapshot::default()).await?;
    view.commit().await?;
    Ok(patched.snapshot == whole.snapshot)
}

/// Has the next snapshot read whole. Call it in a change.
pub async fn forget_changes(db: &mut Db) -> Result<()> {
    sql!("delete from routing_changes where kind = 'version'").execute(db).await
}

/// `db` must see one moment: a change's own transaction, or a repeatable read.
///
/// Whatever `last` lacks has a later version in `routing_changes`, or none yet. If its stamp is not
/// there, those rows are gone too, or the database has been set back, and everything is read.
pub(crate) async fn load(
    db: &mut Db,
    vault: &Vault,
    last: StampedSnapshot,
) -> Result<StampedSnapshot> {
    const SQL: &str = "
        with changed as (select kind, id from routing_changes where version > $1
                         union select kind, id from routing_changes where version is null)
        select i.id, snapshot_version,
               (select max(id) from routing_changes where version = snapshot_version and kind = 'version'),
               exists (select from routing_changes where version = $1 and kind = 'version' and id = $2),
               array(select id from changed where kind = 'cluster'),
               array(select id from changed where kind = 'bucket')
        from installation i";
    type Row = (String, i64, Option<i64>, bool, Vec<i64>, Vec<i64>);
    let (installation, version, stamp, is_known, clusters, mut buckets): Row =
        sql!(SQL, last.snapshot.version.cast_signed(), last.stamp).one(db).await?;
    let base: Snapshot = if is_known { last.snapshot } else { Snapshot::default() };
    let mut snapshot = Snapshot { installation, version: version as u64, ..base };
    if !is_known || !clusters.is_empty() {
        load_clusters(db, vault, &mut snapshot.clusters, is_known.then_some(&clusters)).await?;
        // An old server can be one of the nodes.
        let adopting = snapshot.buckets.iter().filter(|route| route.old_servers.is_some());
        buckets.extend(adopting.map(|route| route.id.0));
    }
    if !is_known || !buckets.is_empty() {
        load_buckets(db, &mut snapshot, is_known.then_some(&buckets)).await?;
    }
    Ok(StampedSnapshot { snapshot, stamp })
}

/// With their mirrors, and whether they have old servers or a copy has yet to fill them.
macro_rules! select_routes {
    ($rest:literal $(, $argument:expr)*) => {
        sql!(
            concat!(
                "select b.*, m.cluster_id as mirror_cluster_id, m.copies as mirror_copies, salt,
                     b.id in (select bucket_id from adoptions) as is_adopting,
                     coalesce(b.id in (select (bucket_order -> 'new_bucket' ->> 0)::bigint from operations
                         where state = 'running' and bucket_order ->> 'action' = 'copy' and phase <> 'finishing'),
                         false) as is_unfilled
                 from buckets b left join bucket_mirrors m on m.bucket_id = b.id ",
                $rest
            )
            $(, $argument)*
        )
    };
}

/// Reads the buckets `ids` into `snapshot`, or all.
async fn load_buckets(db: &mut Db, snapshot: &mut Snapshot, ids: Option<&[i64]>) -> Result<()> {
    let rows: Vec<BucketRouteRow> = match ids {
        Some(ids) => select_routes!("where b.id = any($1)", ids).all(db).await?,
        None => select_routes!("order by b.id").all(db).await?,
    };
    let Snapshot { clusters, buckets, .. } = snapshot;
    let adopting: Vec<i64> = rows.iter().filter(|row| row.is_adopting).map(|row| row.id).collect();
    ids.into_iter().flatten().for_each(|id| buckets.remove(BucketId(*id)));
    for row in rows {
        buckets.insert(row.into_route()?);
    }
    if adopting.is_empty() {
        return Ok(());
    }
    for row in adoptions::select(db, Some(&adopting)).await? {
        if let Some(route) = buckets.get_mut(row.bucket_id).filter(|_| !row.is_finished()) {
            let nodes = clusters.iter().flat_map(|cluster| &cluster.nodes);
            route.old_servers = Some(Box::new(row.into_route(nodes)));
        }
    }
    Ok(())
}

/// Reads the clusters `ids` into `routes`, or all.
async fn load_clusters(
    db: &mut Db,
    vault: &Vault,
    routes: &mut RouteList<ClusterRoute>,
    ids: Option<&[i64]>,
) -> Result<()> {
    const CLUSTERS: &str = "
        select id, name, discovery_port, nodes_version from clusters
        where $1::bigint[] is null or id = any($1)";
    let clusters: Vec<(i64, String, Option<i32>, i64)> = sql!(CLUSTERS, ids).all(db).await?;
    ids.into_iter().flatten().for_each(|id| routes.remove(ClusterId(*id)));
    for (id, name, discovery_port, nodes_version) in clusters {
        let query = sql!("select copies, runs from slot_maps where cluster_id = $1 order by 1", id);
        let maps: Vec<(i32, Json<Vec<SlotRun>>)> = query.all(db).await?;
        let nodes = nodes::of_cluster(db, ClusterId(id)).await?;
        routes.insert(ClusterRoute {
            id: ClusterId(id),
            name,
            nodes: (nodes.iter())
                .map(|node| NodeRoute {
                    id: node.id,
                    endpoint: vault.endpoint(node),
                    zone: node.zone.clone(),
                    incarnation: node.incarnation.clone(),
                    restarting: node.restarting_until.is_some(),
                })
                .collect(),
            maps: (maps.into_iter())
                .map(|(copies, runs)| SlotMap { copies: copies as u8, runs: runs.0 })
                .collect(),
            discovery_port: discovery_port.map(|port| port as u16),
            nodes_version: nodes_version as u64,
        });
    }
    Ok(())
}

pub async fn version(db: &mut Db) -> Result<u64> {
    sql!("select snapshot_version from installation").value(db).await.map(i64::cast_unsigned)
}

/// Counts one more snapshot, and gives its version to the changes that have none.
pub async fn next_version(db: &mut Db) -> Result<u64> {
    const SQL: &str = "
        with next as (update installation set snapshot_version = snapshot_version + 1 returning snapshot_version),
        claimed as (update routing_changes set version = (table next) where version is null),
        stamped as (insert into routing_changes select snapshot_version, 'version', $1 from next),
        pruned as (delete from routing_changes where version < (table next) - $2)
        table next";
    sql!(SQL, rand::random::<i64>(), KEPT_VERSIONS).value(db).await.map(i64::cast_unsigned)
}

#[cfg(test)]
mod tests;
