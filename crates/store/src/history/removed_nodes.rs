//! Nodes that were removed. Their history stays, and belongs to their address.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, NodeId},
    stats::RemovedNode,
};

use crate::{PgConnection, Result, sql};

/// The history of an address is that of its newest ids, up to so many.
const MAX_IDS: i64 = 100;

type Row = (i64, String, String, String, i32, DateTime<Utc>, Option<i64>);

macro_rules! select_removed {
    ($rest:literal $(, $argument:expr)* $(,)?) => {
        sql!(concat!(
            "select r.id, c.name, r.name, r.address, r.color, removed_at, n.id
             from removed_nodes r join clusters c on c.id = r.cluster_id left join nodes n using (address) ",
            $rest
        ) $(, $argument)*)
    };
}

fn describe((id, cluster, name, address, color, removed_at, returned_as): Row) -> RemovedNode {
    let (id, color, returned_as) = (NodeId(id), color as u32, returned_as.map(NodeId));
    RemovedNode { id, cluster, name, address, color, removed_at, returned_as }
}

/// Call it before the node's row is deleted.
pub async fn keep_history_of(db: &mut PgConnection, node: NodeId) -> Result<()> {
    sql!(
        "insert into removed_nodes select id, cluster_id, address, name, color from nodes
         where id = $1
         on conflict do nothing",
        node.0
    )
    .execute(db)
    .await
}

/// For each of `nodes`, the ids that its address has had. There are none if it never was a node.
pub async fn ids_by_address(db: &mut PgConnection, nodes: &[NodeId]) -> Result<Vec<Vec<i64>>> {
    let nodes: Vec<i64> = nodes.iter().map(|node| node.0).collect();
    sql!(
        "select array(select id from node_addresses
                     where address = (select address from node_addresses where id = wanted
                     limit 1)
                     order by id = wanted desc, id desc limit $2)
         from unnest($1::bigint[]) with ordinality as asked (wanted, place) order by place",
        nodes,
        MAX_IDS
    )
    .values(db)
    .await
}

pub async fn of_cluster(
    db: &mut PgConnection,
    cluster: ClusterId,
    most: u32,
) -> Result<Vec<RemovedNode>> {
    let rows = select_removed!(
        "where r.cluster_id = $1 and not exists (
             select from removed_nodes later
             where later.address = r.address and later.cluster_id = $1 and later.id > r.id)
         order by removed_at desc, r.id desc limit $2",
        cluster.0,
        i64::from(most)
    )
    .all(db)
    .await?;
    Ok(rows.into_iter().map(describe).collect())
}

pub async fn find(db: &mut PgConnection, id: NodeId) -> Result<Option<RemovedNode>> {
    let row = select_removed!("where r.id = $1", id.0).optional(db).await?;
    Ok(row.map(describe))
}
