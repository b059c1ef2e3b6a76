//! Routes for clusters.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    clusters::{Cluster, ClusterChange, NewCluster},
    page::{Page, PageRequest},
    usage::ClusterUsage,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(get_usage))
        .routes(routes!(list_clusters, create_cluster))
        .routes(routes!(get_cluster, change_cluster, delete_cluster))
}

/// List clusters.
#[utoipa::path(
    get, path = "/clusters",
    params(PageRequest),
    responses((status = OK, body = Page<Cluster>))
)]
async fn list_clusters(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Cluster>> {
    Ok(Json(page.cut(control.clusters.list(&actor).await?, |cluster| cluster.name.clone())))
}

/// Create a cluster.
#[utoipa::path(
    post, path = "/clusters",
    request_body = NewCluster,
    responses((status = CREATED, body = Cluster))
)]
async fn create_cluster(
    Auth(control, actor): Auth,
    Body(new): Body<NewCluster>,
) -> StatusAndJson<Cluster> {
    Ok((StatusCode::CREATED, Json(control.clusters.create(&actor, new).await?)))
}

/// Read a cluster.
#[utoipa::path(get, path = "/clusters/{cluster}", responses((status = OK, body = Cluster)))]
async fn get_cluster(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
) -> ApiResult<Cluster> {
    Ok(Json(control.clusters.get(&actor, &cluster).await?))
}

/// Change a cluster.
#[utoipa::path(
    patch, path = "/clusters/{cluster}",
    request_body = ClusterChange,
    responses((status = OK, body = Cluster))
)]
async fn change_cluster(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(change): Body<ClusterChange>,
) -> ApiResult<Cluster> {
    Ok(Json(control.clusters.update(&actor, &cluster, change).await?))
}

/// Delete an empty cluster.
#[utoipa::path(delete, path = "/clusters/{cluster}", responses((status = NO_CONTENT)))]
async fn delete_cluster(Auth(control, actor): Auth, Path(cluster): Path<String>) -> StatusOnly {
    control.clusters.delete(&actor, &cluster).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Read whose the items on a cluster's nodes are.
#[utoipa::path(
    get, path = "/clusters/{cluster}/usage",
    responses((status = OK, body = ClusterUsage))
)]
async fn get_usage(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
) -> ApiResult<ClusterUsage> {
    Ok(Json(control.clusters.usage(&actor, &cluster).await?))
}
