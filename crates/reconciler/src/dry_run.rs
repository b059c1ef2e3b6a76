//! What an operation leaves behind, for a dry run, in which no worker carries it out.

use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::OperationState,
};
use memdeck_store::{ConfigTransaction, Result, sql};

use crate::{
    node_changes,
    topology::{self, Order, Topology},
};

/// Ends every running operation of the cluster that `id` belongs to.
pub async fn finish_without_copying(change: &mut ConfigTransaction, id: OperationId) -> Result<()> {
    let cluster = ClusterId(
        sql!("select cluster_id from operations where id = $1", id.0).value(change.db()).await?,
    );
    let topology = Topology::read(change.db(), cluster).await?;
    for operation in &topology.running {
        let order = Order {
            joining: operation.joining.iter().copied().map(NodeId).collect(),
            placements: operation.placements.clone(),
            ..Order::default()
        };
        topology::put_in_force(change.db(), &order).await?;
        for node in topology.nodes.iter().filter(|node| operation.takes_out(node.id)) {
            node_changes::delete(change, node).await?;
        }
        topology::close(change.db(), operation.id, OperationState::Done, None).await?;
    }
    topology::jump(change.db(), cluster, |_| ()).await.map(drop)
}
