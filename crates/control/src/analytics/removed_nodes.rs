//! Nodes that were removed. Their history stays, and belongs to their address.

use chrono::{DateTime, Utc};
use memdeck_model::{names::NodeId, stats::RemovedNode};
use sqlx::PgConnection;

use crate::{Actor, Control, Result, clusters, store::OrProblem};

/// The history of an address is that of its newest ids, up to so many.
const MAX_IDS: i64 = 100;

type Row = (i64, String, String, String, i32, DateTime<Utc>, Option<i64>);

macro_rules! select_removed {
    ($rest:literal) => {
        sqlx::query_as::<_, Row>(concat!(
            "select r.id, c.name, r.name, r.address, r.color, removed_at, n.id
             from removed_nodes r join clusters c on c.id = r.cluster_id left join nodes n using (address) ",
            $rest
        ))
    };
}

fn describe((id, cluster, name, address, color, removed_at, returned_as): Row) -> RemovedNode {
    let (id, color, returned_as) = (NodeId(id), color as u32, returned_as.map(NodeId));
    RemovedNode { id, cluster, name, address, color, removed_at, returned_as }
}

/// Call it before the node's row is deleted.
pub(crate) async fn keep_history_of(db: &mut PgConnection, node: NodeId) -> Result<()> {
    let query = sqlx::query(
        "insert into removed_nodes select id, cluster_id, address, name, color from nodes where id = $1
         on conflict do nothing",
    );
    query.bind(node.0).execute(db).await.map(drop).or_problem()
}

/// For each of `nodes`, the ids that its address has had. There are none if it never was a node.
pub(super) async fn ids_by_address(
    db: &mut PgConnection,
    nodes: &[NodeId],
) -> Result<Vec<Vec<i64>>> {
    let query = sqlx::query_scalar(
        "select array(select id from node_addresses
                      where address = (select address from node_addresses where id = wanted limit 1)
                      order by id = wanted desc, id desc limit $2)
         from unnest($1::bigint[]) with ordinality as asked (wanted, place) order by place",
    );
    let nodes: Vec<i64> = nodes.iter().map(|node| node.0).collect();
    query.bind(nodes).bind(MAX_IDS).fetch_all(db).await.or_problem()
}

impl Control {
    /// The last removal of each address from a cluster, newest first.
    pub async fn removed_nodes(
        &self,
        actor: &Actor,
        cluster: &str,
        most: u32,
    ) -> Result<Vec<RemovedNode>> {
        let mut db = self.read(actor).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let query = select_removed!(
            "where r.cluster_id = $1 and not exists (
                 select from removed_nodes later
                 where later.address = r.address and later.cluster_id = $1 and later.id > r.id)
             order by removed_at desc, r.id desc limit $2"
        );
        let rows = query.bind(cluster.0).bind(i64::from(most)).fetch_all(&mut *db).await;
        Ok(rows.or_problem()?.into_iter().map(describe).collect())
    }

    /// None for a present node, and for an id that no node has had.
    pub async fn removed_node(&self, actor: &Actor, id: NodeId) -> Result<Option<RemovedNode>> {
        let mut db = self.read(actor).await?;
        let row = select_removed!("where r.id = $1").bind(id.0).fetch_optional(&mut *db).await;
        Ok(row.or_problem()?.map(describe))
    }

    /// The ids that the address of a present or removed node has had.
    pub async fn node_ids(&self, actor: &Actor, id: NodeId) -> Result<Vec<NodeId>> {
        let ids = ids_by_address(&mut *self.read(actor).await?, &[id]).await?;
        Ok(ids.concat().into_iter().map(NodeId).collect())
    }
}
