//! Routes about Memdeck's own health, and its heartbeat.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::system::{Heartbeat, HeartbeatChange, SystemHealth};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(get_system))
        .routes(routes!(set_heartbeat, remove_heartbeat))
}

/// Get Memdeck's own troubles, its workers and its heartbeat.
#[utoipa::path(get, path = "/system", responses((status = OK, body = SystemHealth)))]
async fn get_system(Auth(control, actor): Auth) -> ApiResult<SystemHealth> {
    Ok(Json(control.system.health(&actor).await?))
}

/// Set or change the URL that Memdeck calls for as long as it is ready.
#[utoipa::path(
    patch, path = "/system/heartbeat",
    request_body = HeartbeatChange,
    responses((status = OK, body = Heartbeat))
)]
async fn set_heartbeat(
    Auth(control, actor): Auth,
    Body(change): Body<HeartbeatChange>,
) -> ApiResult<Heartbeat> {
    Ok(Json(control.system.set_heartbeat(&actor, change).await?))
}

/// Stop the heartbeat.
#[utoipa::path(delete, path = "/system/heartbeat", responses((status = NO_CONTENT)))]
async fn remove_heartbeat(Auth(control, actor): Auth) -> StatusOnly {
    control.system.remove_heartbeat(&actor).await?;
    Ok(StatusCode::NO_CONTENT)
}
