//! Routes about Memdeck itself: its control servers, and the diagnostic report.

use axum::Json;
use memdeck_control::Control;
use memdeck_model::{
    consoles::ControlServer,
    page::{Page, PageRequest},
};
use serde_json::Value;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Query};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(list_consoles)).routes(routes!(get_diagnostics))
}

/// List the control servers on this database, and say which leads.
#[utoipa::path(
    get, path = "/consoles",
    params(PageRequest),
    responses((status = OK, body = Page<ControlServer>))
)]
async fn list_consoles(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<ControlServer>> {
    Ok(Json(page.cut(control.system.consoles(&actor).await?, |console| console.gateway.clone())))
}

/// Get a report to attach to a question or a bug report. It holds no secret, key or cached value.
#[utoipa::path(get, path = "/diagnostics", responses((status = OK, body = Object)))]
async fn get_diagnostics(Auth(control, actor): Auth) -> ApiResult<Value> {
    Ok(Json(control.system.diagnostic_report(&actor).await?))
}
