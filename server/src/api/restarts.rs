//! Routes for restarts and maintenance.

use memdeck_model::{
    names::NodeId,
    nodes::NodeOperation,
    operations::AcceptedOperation,
    restarts::{RestartPlan, RestartRequest},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// See how a managed node would be restarted.
    #[route(post, "/nodes/{id}/restart-previews", OK, tag = "nodes")]
    async fn preview_restart(Path(id: NodeId), Body(request: RestartRequest)) -> RestartPlan {
        control.restarts.preview_node(&actor, id, request).await?
    }

    /// Restart a managed node, and keep its keys.
    #[route(post, "/nodes/{id}/restart", ACCEPTED, tag = "nodes")]
    async fn restart_node(Path(id: NodeId), Body(request: RestartRequest)) -> NodeOperation {
        control.restarts.restart_node(&actor, id, request).await?
    }

    /// Move a node's keys to the others, so that it can be stopped.
    #[route(post, "/nodes/{id}/maintenance", ACCEPTED, tag = "nodes")]
    async fn enter_maintenance(Path(id: NodeId)) -> NodeOperation {
        control.restarts.enter_maintenance(&actor, id).await?
    }

    /// End a node's maintenance, and move its share back.
    #[route(delete, "/nodes/{id}/maintenance", ACCEPTED, tag = "nodes")]
    async fn leave_maintenance(Path(id: NodeId)) -> NodeOperation {
        control.restarts.leave_maintenance(&actor, id).await?
    }

    /// See the plan of a rolling restart.
    #[route(post, "/clusters/{cluster}/rolling-restart-previews", OK, tag = "clusters")]
    async fn preview_rolling_restart(Path(cluster: String), Body(request: RestartRequest)) -> RestartPlan {
        control.restarts.preview_cluster(&actor, &cluster, request).await?
    }

    /// Restart a cluster's managed nodes, one node or zone at a time.
    #[route(post, "/clusters/{cluster}/rolling-restart", ACCEPTED, tag = "clusters")]
    async fn start_rolling_restart(Path(cluster: String), Body(request: RestartRequest)) -> AcceptedOperation {
        control.restarts.restart_cluster(&actor, &cluster, request).await?
    }
}
