//! Routes about Memdeck itself: its consoles, and the diagnostic report.

use axum::Json;
use memdeck_control::Control;
use memdeck_model::{
    consoles::ControlServer,
    page::{Page, PageRequest},
};
use serde_json::Value;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    request::{Call, Query},
    response::Answer,
};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(list_consoles)).routes(routes!(get_diagnostics))
}

/// List the consoles on this database, and say which leads.
#[utoipa::path(
    get, path = "/consoles", tag = "consoles",
    params(PageRequest),
    responses((status = OK, body = Page<ControlServer>))
)]
async fn list_consoles(
    Call(control, actor): Call,
    Query(page): Query<PageRequest>,
) -> Answer<Page<ControlServer>> {
    Ok(Json(page.cut(control.system.consoles(&actor).await?, |console| console.gateway.clone())))
}

/// Get a report to attach to a question or a bug report. It holds no secret, key or cached value.
#[utoipa::path(
    get, path = "/diagnostics", tag = "consoles",
    responses((status = OK, body = Object))
)]
async fn get_diagnostics(Call(control, actor): Call) -> Answer<Value> {
    Ok(Json(control.system.diagnostic_report(&actor).await?))
}
