//! Nodes that were removed. Their history stays, and belongs to their address.

use memdeck_model::{
    names::{ClusterId, NodeId},
    stats::RemovedNode,
};

use crate::{Db, Result, sql};

/// The history of an address is that of its newest ids, up to so many.
const MAX_IDS: i64 = 100;

macro_rules! select {
    ($rest:literal $(, $argument:expr)*) => {
        sql!(concat!(
            "select to_jsonb(r) || jsonb_build_object('cluster', c.name, 'returned_as', n.id)
             from removed_nodes r join clusters c on c.id = r.cluster_id
             left join nodes n using (address) where ",
            $rest
        ) $(, $argument)*)
    };
}

/// Call it before the node's row is deleted.
pub async fn keep_history_of(db: &mut Db, node: NodeId) -> Result<()> {
    const SQL: &str = "
        insert into removed_nodes select id, cluster_id, address, name, color from nodes
        where id = $1 on conflict do nothing";
    sql!(SQL, node.0).execute(db).await
}

/// For each of `nodes`, the ids that its address has had. There are none if it never was a node.
pub async fn ids_by_address(db: &mut Db, nodes: &[NodeId]) -> Result<Vec<Vec<i64>>> {
    const SQL: &str = "
        select array(select id from node_addresses
                     where address = (select address from node_addresses where id = wanted limit 1)
                     order by id = wanted desc, id desc limit $2)
        from unnest($1::bigint[]) with ordinality as asked (wanted, place) order by place";
    let nodes: Vec<i64> = nodes.iter().map(|node| node.0).collect();
    sql!(SQL, nodes, MAX_IDS).values(db).await
}

pub async fn of_cluster(db: &mut Db, id: ClusterId, most: u32) -> Result<Vec<RemovedNode>> {
    let query = select!(
        "r.cluster_id = $1 and not exists (
             select from removed_nodes later
             where later.address = r.address and later.cluster_id = $1 and later.id > r.id)
         order by removed_at desc, r.id desc limit $2",
        id.0,
        i64::from(most)
    );
    query.objects(db).await
}

pub async fn find(db: &mut Db, id: NodeId) -> Result<Option<RemovedNode>> {
    Ok(select!("r.id = $1", id.0).objects(db).await?.pop())
}
