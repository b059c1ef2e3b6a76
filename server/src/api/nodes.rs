//! Routes for nodes.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    names::NodeId,
    nodes::{ChangedNode, NewNode, Node, NodeChange, NodeOperation, NodeSetting, Probe, Removal},
    page::{Page, PageRequest},
    problem::Problem,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_nodes, add_node))
        .routes(routes!(probe_node))
        .routes(routes!(get_node, change_node, remove_node))
        .routes(routes!(list_node_settings))
}

/// List a cluster's nodes.
#[utoipa::path(
    get, path = "/clusters/{cluster}/nodes",
    params(PageRequest),
    responses((status = OK, body = Page<Node>))
)]
async fn list_nodes(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Node>> {
    Ok(Json(
        page.cut(control.nodes.list(&actor, &cluster).await?, |node| format!("{:019}", node.id)),
    ))
}

/// Probe a node and add it.
#[utoipa::path(
    post, path = "/clusters/{cluster}/nodes",
    request_body = NewNode,
    responses((status = ACCEPTED, body = NodeOperation))
)]
async fn add_node(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(new): Body<NewNode>,
) -> StatusAndJson<NodeOperation> {
    Ok((StatusCode::ACCEPTED, Json(control.nodes.add(&actor, &cluster, new).await?)))
}

/// Probe a node without adding it.
#[utoipa::path(
    post, path = "/probes",
    request_body = NewNode,
    responses((status = OK, body = Probe))
)]
async fn probe_node(Auth(control, actor): Auth, Body(new): Body<NewNode>) -> ApiResult<Probe> {
    Ok(Json(control.nodes.probe(&actor, &new).await?))
}

/// Read a node.
#[utoipa::path(get, path = "/nodes/{id}", responses((status = OK, body = Node)))]
async fn get_node(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> ApiResult<Node> {
    Ok(Json(control.nodes.get(&actor, id).await?))
}

/// Change a node's name, zone, weight or memory limit.
#[utoipa::path(
    patch, path = "/nodes/{id}",
    request_body = NodeChange,
    responses((status = OK, body = ChangedNode))
)]
async fn change_node(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
    Body(change): Body<NodeChange>,
) -> ApiResult<ChangedNode> {
    Ok(Json(control.nodes.update(&actor, id, change).await?))
}

/// Move a node's keys to the others, and remove it.
#[utoipa::path(
    delete, path = "/nodes/{id}",
    params(Removal),
    responses((status = ACCEPTED, body = NodeOperation))
)]
async fn remove_node(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
    Query(removal): Query<Removal>,
) -> StatusAndJson<NodeOperation> {
    Ok((StatusCode::ACCEPTED, Json(control.nodes.remove(&actor, id, removal).await?)))
}

/// List a node's `stats settings`.
#[utoipa::path(
    get, path = "/nodes/{id}/settings",
    params(PageRequest),
    responses((status = OK, body = Page<NodeSetting>))
)]
async fn list_node_settings(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<NodeSetting>> {
    let settings = control.nodes.settings(&actor, id).await?;
    let settings =
        settings.ok_or_else(|| Problem::not_found("This node does not give its settings."))?;
    Ok(Json(page.cut(settings, |setting| setting.name.clone())))
}
