//! The server functions of restarts. Each is for the one `node`, or else for all of `cluster`.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "preview-restart" fn preview_restart(cluster: String, node: Option<NodeId>, request: RestartRequest) -> RestartPlan {
        match node {
            Some(id) => control.restarts.preview_node(&actor, id, request).await,
            None => control.restarts.preview_cluster(&actor, &cluster, request).await,
        }
    }

    "start-restart" fn start_restart(cluster: String, node: Option<NodeId>, request: RestartRequest) -> OperationId {
        let restarts = &control.restarts;
        match node {
            Some(id) => restarts.restart_node(&actor, id, request).await.map(|it| it.operation_id),
            None => restarts.restart_cluster(&actor, &cluster, request).await.map(|it| it.operation_id),
        }
    }
}
