//! Slot maps in Postgres, and the epochs of their homes.

use std::collections::{BTreeMap, HashMap};

use memdeck_model::{
    names::{ClusterId, NodeId},
    routing::{ClusterRoute, Home, SLOTS, SlotRun},
};
use sqlx::{PgConnection, types::Json};

use super::planner;
use crate::{
    Result,
    store::{OrProblem, internal},
};

/// Gives the cluster's slots to its nodes by weight. A slot that moves gets a new epoch.
pub(crate) async fn replan(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    let nodes: Vec<(i64, i32)> =
        sqlx::query_as("select id, weight from nodes where cluster_id = $1")
            .bind(cluster.0)
            .fetch_all(&mut *db)
            .await
            .or_problem()?;
    let weights: BTreeMap<NodeId, u32> =
        nodes.into_iter().map(|(id, weight)| (NodeId(id), weight as u32)).collect();
    let homes = load(db, cluster).await?;
    let owners: Vec<Option<NodeId>> = homes.iter().map(|home| home.map(|home| home.node)).collect();
    let epoch = next_epoch(db).await?;
    let place = |(owner, old): (Option<NodeId>, Option<Home>)| {
        owner.map(|node| old.filter(|home| home.node == node).unwrap_or(Home { node, epoch }))
    };
    let homes: Vec<Option<Home>> =
        planner::plan(&owners, &weights).into_iter().zip(homes).map(place).collect();
    save(db, cluster, &homes).await
}

/// Puts all that `node` holds out of reach, as it may have missed or delayed writes.
pub(crate) async fn renew_epochs(
    db: &mut PgConnection,
    cluster: ClusterId,
    node: NodeId,
) -> Result<()> {
    let mut homes = load(db, cluster).await?;
    let epoch = next_epoch(db).await?;
    homes.iter_mut().flatten().filter(|home| home.node == node).for_each(|home| home.epoch = epoch);
    save(db, cluster, &homes).await
}

/// Each node's share of the cluster's slots, from 0 to 1.
pub(crate) fn shares(cluster: &ClusterRoute) -> HashMap<NodeId, f64> {
    let mut shares: HashMap<NodeId, f64> = HashMap::new();
    for run in cluster.maps.iter().take(1).flat_map(|map| &map.runs) {
        if let Some(home) = run.homes.first() {
            *shares.entry(home.node).or_default() +=
                f64::from(run.last - run.first + 1) / SLOTS as f64;
        }
    }
    shares
}

async fn next_epoch(db: &mut PgConnection) -> Result<u32> {
    let epoch: i64 = sqlx::query_scalar(
        "update installation set last_epoch = last_epoch + 1 returning last_epoch",
    )
    .fetch_one(db)
    .await
    .or_problem()?;
    u32::try_from(epoch).map_err(internal)
}

async fn load(db: &mut PgConnection, cluster: ClusterId) -> Result<Vec<Option<Home>>> {
    let runs: Option<Json<Vec<SlotRun>>> =
        sqlx::query_scalar("select runs from slot_maps where cluster_id = $1 and copies = 1")
            .bind(cluster.0)
            .fetch_optional(db)
            .await
            .or_problem()?;
    let mut homes: Vec<Option<Home>> = vec![None; SLOTS];
    for run in runs.unwrap_or_default().0 {
        if let Some(slots) = homes.get_mut(usize::from(run.first)..=usize::from(run.last)) {
            slots.fill(run.homes.first().copied());
        }
    }
    Ok(homes)
}

async fn save(db: &mut PgConnection, cluster: ClusterId, homes: &[Option<Home>]) -> Result<()> {
    let mut runs: Vec<SlotRun> = Vec::new();
    let mut first: u16 = 0;
    for same in homes.chunk_by(|a, b| a == b) {
        let last = first + (same.len() - 1) as u16;
        runs.extend(same[0].map(|home| SlotRun {
            first,
            last,
            homes: vec![home],
            filling: Vec::new(),
        }));
        first = last + 1;
    }
    sqlx::query(
        "insert into slot_maps (cluster_id, copies, runs) values ($1, 1, $2)
         on conflict (cluster_id, copies) do update set runs = excluded.runs",
    )
    .bind(cluster.0)
    .bind(Json(runs))
    .execute(db)
    .await
    .or_problem()?;
    Ok(())
}
