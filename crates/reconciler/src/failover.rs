//! Taking a node's slots from it, and giving them back.

use std::time::Duration;

use memdeck_model::{
    events::Severity,
    names::NodeId,
    nodes::NodeOperation,
    operations::{OperationKind, OperationState},
};
use memdeck_store::{ConfigTransaction, PgConnection, Result, nodes::NodeRow, slot_maps, sql};

use crate::topology::{self, Order, Topology};

/// An outage this long after the last counts as a first one.
const OUTAGES_FORGIVEN: Duration = Duration::from_secs(30 * 60);
const MAX_HOLD_OUT_SECONDS: u64 = 300;

/// How long a node must answer before it rejoins: 2 s, and twice as long with each outage.
pub(crate) fn hold_out(outages: i32) -> Duration {
    Duration::from_secs((1_u64 << outages.clamp(1, 16)).min(MAX_HOLD_OUT_SECONDS))
}

/// Gives the number of outages in a row, with this one.
pub(crate) async fn count_outage(db: &mut PgConnection, node: NodeId) -> Result<i32> {
    sql!(
        "update nodes
         set outages = case when last_outage_at > now() - $2 then least(outages,
         1000) + 1 else 1 end,
             last_outage_at = now(), rejoins_at = null
         where id = $1 returning outages",
        node.0,
        OUTAGES_FORGIVEN
    )
    .value(db)
    .await
}

/// Whether a node other than `node` is up, to serve its slots.
pub fn has_stand_in(topology: &Topology, node: NodeId) -> bool {
    topology.nodes.iter().any(|other| other.id != node && other.can_stand_in())
}

/// Gives the node's slots to the other members: to a slot's other copies, or else empty.
pub async fn fail_over(
    change: &mut ConfigTransaction,
    node: &NodeRow,
    kept_out: bool,
) -> Result<()> {
    sql!(
        "update nodes set failed_over = true, kept_out = $2, rejoins_at = null where id = $1",
        node.id.0,
        kept_out
    )
    .execute(change.db())
    .await?;
    let topology = Topology::read(change.db(), node.cluster_id).await?;
    if !topology.nodes.iter().any(NodeRow::serves) {
        // With no member left to copy from, those that wait to join do so at once.
        let waiting =
            || topology.nodes.iter().filter(|other| other.id != node.id && other.can_stand_in());
        let order = Order {
            joining: waiting().map(|other| other.id).collect(),
            placements: waiting().map(|other| (other.id, other.asked_placement())).collect(),
            ..Order::default()
        };
        topology::put_in_force(change.db(), &order).await?;
    }
    topology::settle(change.db(), node.cluster_id).await?;
    let message = format!("Failed over the node {}. The other nodes serve its slots.", node.name);
    change.log(node.entry("node.failed_over", message).severity(Severity::Warning)).await
}

/// Why a failover has lost keys.
pub fn failover_cause(node: &NodeRow) -> String {
    format!("The node {} was failed over, and had the only copy.", node.name)
}

/// Starts the operation that gives a node its share again.
pub async fn rejoin(change: &mut ConfigTransaction, node: &NodeRow) -> Result<NodeOperation> {
    sql!("update nodes set kept_out = false, rejoins_at = null where id = $1", node.id.0)
        .execute(change.db())
        .await?;
    let order = Order {
        summary: format!("Rejoin {}", node.name),
        joining: vec![node.id],
        placements: (node.is_monitored_only().then(|| (node.id, node.asked_placement())))
            .into_iter()
            .collect(),
        ..Order::default()
    };
    let operation_id =
        topology::enqueue(change.db(), node.cluster_id, OperationKind::Rejoin, &order).await?;
    let topology = Topology::read(change.db(), node.cluster_id).await?;
    // A node that cannot be copied to starts empty, as it would never rejoin otherwise.
    if !topology.holds_data() || !node.takes_copies() {
        topology::put_in_force(change.db(), &order).await?;
        topology::close(change.db(), operation_id, OperationState::Done, None).await?;
        topology::settle(change.db(), node.cluster_id).await?;
    } else if topology
        .running
        .iter()
        .any(|running| running.kind == OperationKind::Rebalance && running.is_moving())
    {
        // Missing copies do not wait for a planned move, which may be throttled for hours.
        let members = topology.members().len() + usize::from(!node.is_member());
        if slot_maps::read(change.db(), node.cluster_id).await?.lacks_copies(members) {
            topology::jump(change.db(), node.cluster_id, |_| ()).await?;
        }
    }
    Ok(NodeOperation { id: node.id, operation_id })
}

/// Why a rejoin has lost keys at once.
pub fn rejoin_cause(node: &NodeRow) -> String {
    format!("The node {} rejoined empty, as no keys could be copied to it.", node.name)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_time_held_out_doubles_up_to_five_minutes() {
        let seconds = [0, 1, 2, 3, 8, 9, 1000].map(|outages| super::hold_out(outages).as_secs());
        assert_eq!(seconds, [2, 2, 4, 8, 256, 300, 300]);
    }
}
