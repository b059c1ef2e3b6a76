//! Routes for the event log.

use axum::{Json, http::header::CONTENT_TYPE, response::IntoResponse};
use memdeck_control::Control;
use memdeck_model::{
    events::{AuditEvent, EventFilter},
    page::{Page, PageRequest},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Query};
use crate::http::ApiError;

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(list_events)).routes(routes!(export_events))
}

/// List events, newest first.
#[utoipa::path(
    get, path = "/events",
    params(EventFilter, PageRequest),
    responses((status = OK, body = Page<AuditEvent>))
)]
async fn list_events(
    Auth(control, actor): Auth,
    Query(filter): Query<EventFilter>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<AuditEvent>> {
    Ok(Json(control.events.list(&actor, &filter, &page).await?))
}

/// Export up to 50,000 events as CSV that is safe to open in a spreadsheet.
#[utoipa::path(
    get, path = "/events.csv",
    params(EventFilter),
    responses((status = OK, body = String, content_type = "text/csv"))
)]
async fn export_events(
    Auth(control, actor): Auth,
    Query(filter): Query<EventFilter>,
) -> Result<impl IntoResponse, ApiError> {
    Ok(([(CONTENT_TYPE, "text/csv; charset=utf-8")], control.events.export(&actor, &filter).await?))
}
