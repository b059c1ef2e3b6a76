//! The route that Prometheus scrapes. It lies outside the API, and takes the same tokens.

use axum::{
    Router,
    http::header::{CACHE_CONTROL, CONTENT_TYPE},
    middleware,
    response::IntoResponse,
    routing::get,
};
use memdeck_control::Control;

use super::handler::{self, Auth};
use crate::http::ApiError;

pub(super) fn router(control: &Control) -> Router<Control> {
    let authenticate = middleware::from_fn_with_state(control.clone(), handler::authenticate);
    Router::new().route("/metrics", get(metrics)).route_layer(authenticate)
}

async fn metrics(Auth(control, actor): Auth) -> Result<impl IntoResponse, ApiError> {
    let kind = (CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    Ok(([kind, (CACHE_CONTROL, "no-store")], control.system.metrics(&actor).await?))
}
