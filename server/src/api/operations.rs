//! Routes for changing several nodes at once, for failover, and for operations.

use axum::{Json, http::StatusCode};
use memdeck_control::{Control, Freshness};
use memdeck_model::{
    clusters::Resilience,
    forecast::Forecast,
    names::{NodeId, OperationId},
    nodes::{Node, NodeOperation},
    operations::{Operation, Throttle},
    page::{Page, PageRequest},
    rebalance::{Rebalance, RebalancePreview, Rebalancing},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(preview_rebalance))
        .routes(routes!(rebalance))
        .routes(routes!(list_operations))
        .routes(routes!(get_operation, throttle_operation))
        .routes(routes!(cancel_operation))
        .routes(routes!(pause_operation))
        .routes(routes!(resume_operation))
        .routes(routes!(fail_over_node))
        .routes(routes!(rejoin_node))
        .routes(routes!(get_resilience))
        .routes(routes!(forecast_stop))
}

/// See what a rebalance would do.
#[utoipa::path(
    post, path = "/clusters/{cluster}/previews",
    request_body = Rebalance,
    responses((status = OK, body = RebalancePreview))
)]
async fn preview_rebalance(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(wanted): Body<Rebalance>,
) -> ApiResult<RebalancePreview> {
    Ok(Json(control.previews.rebalance(&actor, &cluster, wanted).await?))
}

/// Add, remove and change nodes in one operation.
#[utoipa::path(
    post, path = "/clusters/{cluster}/rebalances",
    request_body = Rebalance,
    responses((status = ACCEPTED, body = Rebalancing))
)]
async fn rebalance(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(wanted): Body<Rebalance>,
) -> StatusAndJson<Rebalancing> {
    Ok((StatusCode::ACCEPTED, Json(control.operations.rebalance(&actor, &cluster, wanted).await?)))
}

/// List a cluster's operations, newest first.
#[utoipa::path(
    get, path = "/clusters/{cluster}/operations",
    params(PageRequest),
    responses((status = OK, body = Page<Operation>))
)]
async fn list_operations(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Operation>> {
    Ok(Json(control.operations.list(&actor, &cluster, &page).await?))
}

/// Read an operation.
#[utoipa::path(get, path = "/operations/{id}", responses((status = OK, body = Operation)))]
async fn get_operation(
    Auth(control, actor): Auth,
    Path(id): Path<OperationId>,
) -> ApiResult<Operation> {
    Ok(Json(control.operations.get(&actor, id).await?))
}

/// Throttle an operation, or lift its throttle.
#[utoipa::path(
    patch, path = "/operations/{id}",
    request_body = Throttle,
    responses((status = OK, body = Operation))
)]
async fn throttle_operation(
    Auth(control, actor): Auth,
    Path(id): Path<OperationId>,
    Body(throttle): Body<Throttle>,
) -> ApiResult<Operation> {
    Ok(Json(control.operations.throttle(&actor, id, throttle).await?))
}

/// Cancel an operation.
#[utoipa::path(post, path = "/operations/{id}/cancel", responses((status = OK, body = Operation)))]
async fn cancel_operation(
    Auth(control, actor): Auth,
    Path(id): Path<OperationId>,
) -> ApiResult<Operation> {
    Ok(Json(control.operations.cancel(&actor, id).await?))
}

/// Pause an operation. It keeps what it has copied.
#[utoipa::path(post, path = "/operations/{id}/pause", responses((status = OK, body = Operation)))]
async fn pause_operation(
    Auth(control, actor): Auth,
    Path(id): Path<OperationId>,
) -> ApiResult<Operation> {
    Ok(Json(control.operations.pause(&actor, id).await?))
}

/// Resume an operation that is paused.
#[utoipa::path(post, path = "/operations/{id}/resume", responses((status = OK, body = Operation)))]
async fn resume_operation(
    Auth(control, actor): Auth,
    Path(id): Path<OperationId>,
) -> ApiResult<Operation> {
    Ok(Json(control.operations.resume(&actor, id).await?))
}

/// Fail a node over. It stays out until it is told to rejoin.
#[utoipa::path(
    post, path = "/nodes/{id}/failover", tag = "nodes",
    responses((status = OK, body = Node))
)]
async fn fail_over_node(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> ApiResult<Node> {
    Ok(Json(control.nodes.fail_over(&actor, id).await?))
}

/// Bring back a node that is failed over.
#[utoipa::path(
    post, path = "/nodes/{id}/rejoin", tag = "nodes",
    responses((status = ACCEPTED, body = NodeOperation))
)]
async fn rejoin_node(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
) -> StatusAndJson<NodeOperation> {
    Ok((StatusCode::ACCEPTED, Json(control.nodes.rejoin(&actor, id).await?)))
}

/// See whether a node can be stopped or failed over without loss.
#[utoipa::path(
    get, path = "/nodes/{id}/stop-preview", tag = "nodes",
    responses((status = OK, body = Forecast))
)]
async fn forecast_stop(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> ApiResult<Forecast> {
    Ok(Json(control.previews.stop_node(&actor, id).await?))
}

/// Ask a cluster's nodes whether every key has its copies, and read what it can survive now.
#[utoipa::path(
    get, path = "/clusters/{cluster}/resilience", tag = "clusters",
    responses((status = OK, body = Resilience))
)]
async fn get_resilience(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
) -> ApiResult<Resilience> {
    Ok(Json(control.previews.resilience(&actor, &cluster, Freshness::Now).await?))
}
