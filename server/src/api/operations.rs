//! Routes for changing several nodes at once, for failover, and for operations.

use memdeck_control::Freshness;
use memdeck_model::{
    clusters::Resilience,
    forecast::Forecast,
    names::{NodeId, OperationId},
    nodes::{Node, NodeOperation},
    operations::{Operation, Throttle},
    page::{Page, PageRequest},
    rebalance::{Rebalance, RebalancePreview, Rebalancing},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// See what a rebalance would do.
    #[route(post, "/clusters/{cluster}/previews", OK)]
    async fn preview_rebalance(Path(cluster: String), Body(wanted: Rebalance)) -> RebalancePreview {
        control.previews.rebalance(&actor, &cluster, wanted).await?
    }

    /// Add, remove and change nodes in one operation.
    #[route(post, "/clusters/{cluster}/rebalances", ACCEPTED)]
    async fn rebalance(Path(cluster: String), Body(wanted: Rebalance)) -> Rebalancing {
        control.operations.rebalance(&actor, &cluster, wanted).await?
    }

    /// List a cluster's operations, newest first.
    #[route(get, "/clusters/{cluster}/operations", OK)]
    async fn list_operations(Path(cluster: String), Query(page: PageRequest)) -> Page<Operation> {
        control.operations.list(&actor, &cluster, &page).await?
    }

    /// Read an operation.
    ///
    /// A tenant's users can read those on their own buckets.
    #[route(get, "/operations/{id}", OK)]
    async fn get_operation(Path(id: OperationId)) -> Operation {
        control.operations.get(&actor, id).await?
    }

    /// Throttle an operation, or lift its throttle.
    #[route(patch, "/operations/{id}", OK)]
    async fn throttle_operation(Path(id: OperationId), Body(throttle: Throttle)) -> Operation {
        control.operations.throttle(&actor, id, throttle).await?
    }

    /// Cancel an operation.
    #[route(post, "/operations/{id}/cancel", OK)]
    async fn cancel_operation(Path(id: OperationId)) -> Operation {
        control.operations.cancel(&actor, id).await?
    }

    /// Pause an operation. It keeps what it has copied.
    #[route(post, "/operations/{id}/pause", OK)]
    async fn pause_operation(Path(id: OperationId)) -> Operation {
        control.operations.pause(&actor, id).await?
    }

    /// Resume an operation that is paused.
    #[route(post, "/operations/{id}/resume", OK)]
    async fn resume_operation(Path(id: OperationId)) -> Operation {
        control.operations.resume(&actor, id).await?
    }

    /// Fail a node over. It stays out until it is told to rejoin.
    #[route(post, "/nodes/{id}/failover", OK, tag = "nodes")]
    async fn fail_over_node(Path(id: NodeId)) -> Node {
        control.nodes.fail_over(&actor, id).await?
    }

    /// Bring back a node that is failed over.
    #[route(post, "/nodes/{id}/rejoin", ACCEPTED, tag = "nodes")]
    async fn rejoin_node(Path(id: NodeId)) -> NodeOperation {
        control.nodes.rejoin(&actor, id).await?
    }

    /// See whether a node can be stopped or failed over without loss.
    #[route(get, "/nodes/{id}/stop-preview", OK, tag = "nodes")]
    async fn forecast_stop(Path(id: NodeId)) -> Forecast {
        control.previews.stop_node(&actor, id).await?
    }

    /// Ask a cluster's nodes whether every key has its copies, and read what it can survive now.
    #[route(get, "/clusters/{cluster}/resilience", OK, tag = "clusters")]
    async fn get_resilience(Path(cluster: String)) -> Resilience {
        control.previews.resilience(&actor, &cluster, Freshness::Now).await?
    }
}
