//! Routes for top keys, sizing and findings.

use axum::Json;
use memdeck_control::Control;
use memdeck_model::{
    findings::Finding,
    insight::{Sizing, TopKeys, TopKeysQuery},
    names::NodeId,
    page::Page,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, OfNow, Path, Query};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(bucket_top_keys))
        .routes(routes!(node_top_keys))
        .routes(routes!(cluster_top_keys))
        .routes(routes!(bucket_sizing))
        .routes(routes!(list_findings))
}

/// A bucket's hottest, most missed or largest keys in the last 30 seconds.
#[utoipa::path(
    get, path = "/buckets/{name}/top-keys",
    params(TopKeysQuery),
    responses((status = OK, body = TopKeys))
)]
async fn bucket_top_keys(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Query(query): Query<TopKeysQuery>,
    _: OfNow,
) -> ApiResult<TopKeys> {
    Ok(Json(control.insight.bucket_top_keys(&actor, &name, query).await?))
}

/// The top keys of the traffic that gateways send to a node.
#[utoipa::path(
    get, path = "/nodes/{id}/top-keys",
    params(TopKeysQuery),
    responses((status = OK, body = TopKeys))
)]
async fn node_top_keys(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
    Query(query): Query<TopKeysQuery>,
    _: OfNow,
) -> ApiResult<TopKeys> {
    Ok(Json(control.insight.node_top_keys(&actor, id, query).await?))
}

/// The top keys of all of a cluster's buckets.
#[utoipa::path(
    get, path = "/clusters/{cluster}/top-keys",
    params(TopKeysQuery),
    responses((status = OK, body = TopKeys))
)]
async fn cluster_top_keys(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Query(query): Query<TopKeysQuery>,
    _: OfNow,
) -> ApiResult<TopKeys> {
    Ok(Json(control.insight.cluster_top_keys(&actor, &cluster, query).await?))
}

/// A bucket's predicted hit ratio, from a quarter to four times its quota.
#[utoipa::path(get, path = "/buckets/{name}/sizing", responses((status = OK, body = Sizing)))]
async fn bucket_sizing(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    _: OfNow,
) -> ApiResult<Sizing> {
    Ok(Json(control.insight.bucket_sizing(&actor, &name).await?))
}

/// What an operator should look at in a cluster, worst first.
#[utoipa::path(
    get, path = "/clusters/{cluster}/findings",
    responses((status = OK, body = Page<Finding>))
)]
async fn list_findings(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    _: OfNow,
) -> ApiResult<Page<Finding>> {
    Ok(Json(Page { items: control.insight.findings(&actor, &cluster).await?, next: None }))
}
