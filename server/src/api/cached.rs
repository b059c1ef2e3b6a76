//! Routes for applications' caches: their cached names, and the gateways' change feed.

use axum::{Json, extract::DefaultBodyLimit};
use memdeck_control::Control;
use memdeck_model::{
    cached::CachedNames,
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    stats::Range,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query};

/// Room for a gateway's full outbox, and a gap for each of 100,000 buckets.
const MAX_FEED_BYTES: usize = 8 << 20;

pub(super) fn routes() -> OpenApiRouter<Control> {
    let feed = OpenApiRouter::new().routes(routes!(publish_changes)).routes(routes!(poll_changes));
    OpenApiRouter::new()
        .routes(routes!(cached_names))
        .merge(feed.layer(DefaultBodyLimit::max(MAX_FEED_BYTES)))
}

/// The hits, misses and load time of each name that a bucket's applications cache.
#[utoipa::path(
    get, path = "/buckets/{name}/cached-names", tag = "stats",
    params(NamesQuery),
    responses((status = OK, body = CachedNames))
)]
async fn cached_names(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Query(query): Query<NamesQuery>,
) -> ApiResult<CachedNames> {
    Ok(Json(control.analytics.cached_names(&actor, &name, query.range).await?))
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct NamesQuery {
    /// How far back: `5m`, `6h` or `7d`. By default `5m`. Counts are kept for 90 days.
    #[serde(default)]
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    range: Range,
}

/// For gateways: pass on changes to buckets with notifications.
#[utoipa::path(
    post, path = "/gateway/publish",
    request_body = Publication,
    responses((status = OK, body = FeedTimestamp))
)]
async fn publish_changes(
    Auth(control, actor): Auth,
    Body(publication): Body<Publication>,
) -> ApiResult<FeedTimestamp> {
    Ok(Json(control.gateways.publish_changes(&actor, publication)?))
}

/// For gateways: wait a moment for all gateways' changes to some buckets.
#[utoipa::path(
    post, path = "/gateway/poll",
    request_body = FeedPoll,
    responses((status = OK, body = FeedBatch))
)]
async fn poll_changes(
    Auth(control, actor): Auth,
    Body(poll): Body<FeedPoll>,
) -> ApiResult<FeedBatch> {
    Ok(Json(control.gateways.poll_changes(&actor, poll).await?))
}
