//! What an operation leaves behind, for a dry run, in which no worker carries it out.

use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::OperationState,
};

use super::topology::{self, Order, Topology};
use crate::{
    Result, nodes,
    store::{Change, OrProblem},
};

/// Ends every running operation of the cluster that `id` belongs to.
pub(crate) async fn finish_without_copying(change: &mut Change<'_>, id: OperationId) -> Result<()> {
    let query = sqlx::query_scalar("select cluster_id from operations where id = $1").bind(id.0);
    let cluster = ClusterId(query.fetch_one(change.db()).await.or_problem()?);
    let topology = Topology::read(change.db(), cluster).await?;
    for operation in &topology.running {
        let order = Order {
            joining: operation.joining.iter().copied().map(NodeId).collect(),
            placements: operation.placements.clone(),
            ..Order::default()
        };
        topology::put_in_force(change.db(), &order).await?;
        for node in topology.nodes.iter().filter(|node| operation.takes_out(node.id)) {
            nodes::delete(change, node).await?;
        }
        topology::close(change.db(), operation.id, OperationState::Done, None).await?;
    }
    topology::jump(change.db(), cluster, |_| ()).await.map(drop)
}
