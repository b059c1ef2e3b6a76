//! The server functions of changes to a cluster's nodes.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "probe-node" fn probe_node(node: NewNode) -> Probe {
        control.nodes.probe(&actor, &node).await
    }

    "preview-rebalance" fn preview_rebalance(cluster: String, change: Rebalance) -> RebalancePreview {
        control.previews.rebalance(&actor, &cluster, change).await
    }

    "start-rebalance" fn start_rebalance(cluster: String, change: Rebalance) -> Operation {
        let accepted = control.operations.rebalance(&actor, &cluster, change).await?;
        control.operations.get(&actor, accepted.operation_id).await
    }

    "list-hosts" fn list_hosts() -> Vec<Host> {
        control.hosts.list(&actor).await
    }

    "enter-maintenance" fn enter_maintenance(id: NodeId) -> () {
        control.restarts.enter_maintenance(&actor, id).await.map(drop)
    }

    "leave-maintenance" fn leave_maintenance(id: NodeId) -> () {
        control.restarts.leave_maintenance(&actor, id).await.map(drop)
    }

    "preview-import" fn preview_import(cluster: String, list: NodeImport) -> ImportPreview {
        control.imports.preview(&actor, &cluster, list).await
    }

    /// None if there was nothing to add.
    "import-nodes" fn import_nodes(cluster: String, list: NodeImport) -> Option<Operation> {
        let imported = control.imports.apply(&actor, &cluster, list).await?;
        let Some(id) = imported.operation_id else { return Ok(None) };
        control.operations.get(&actor, id).await.map(Some)
    }

    "change-node" fn change_node(id: NodeId, change: NodeChange) -> ChangedNode {
        control.nodes.update(&actor, id, change).await
    }
}
