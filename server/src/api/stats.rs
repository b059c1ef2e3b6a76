//! Routes for measured traffic.

use axum::Json;
use memdeck_control::Control;
use memdeck_model::{
    names::NodeId,
    stats::{Range, Series},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    request::{Call, Path, Query},
    response::Answer,
};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(cluster_stats))
        .routes(routes!(node_stats))
        .routes(routes!(bucket_stats))
}

/// A cluster's traffic: the sum of its nodes'.
#[utoipa::path(
    get, path = "/clusters/{cluster}/stats", tag = "stats",
    params(("cluster" = String, Path), StatsQuery),
    responses((status = OK, body = Series))
)]
async fn cluster_stats(
    Call(control, actor): Call,
    Path(cluster): Path<String>,
    Query(query): Query<StatsQuery>,
) -> Answer<Series> {
    Ok(Json(control.cluster_stats(&actor, &cluster, query.range.into()).await?))
}

/// A node's traffic.
#[utoipa::path(
    get, path = "/nodes/{id}/stats", tag = "stats",
    params(("id" = i64, Path), StatsQuery),
    responses((status = OK, body = Series))
)]
async fn node_stats(
    Call(control, actor): Call,
    Path(id): Path<NodeId>,
    Query(query): Query<StatsQuery>,
) -> Answer<Series> {
    Ok(Json(control.node_stats(&actor, id, query.range.into()).await?))
}

/// A bucket's traffic through all gateways.
#[utoipa::path(
    get, path = "/buckets/{name}/stats", tag = "stats",
    params(("name" = String, Path), StatsQuery),
    responses((status = OK, body = Series))
)]
async fn bucket_stats(
    Call(control, actor): Call,
    Path(name): Path<String>,
    Query(query): Query<StatsQuery>,
) -> Answer<Series> {
    Ok(Json(control.bucket_stats(&actor, &name, query.range.into()).await?))
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct StatsQuery {
    /// How far back: `90s`, `5m`, `6h` or `7d`. By default `5m`.
    #[serde(default)]
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    range: Range,
}
