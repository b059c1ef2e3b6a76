//! The route for the event log.

use axum::Json;
use memdeck_control::Control;
use memdeck_model::{
    events::{Event, EventFilter},
    page::{Page, PageRequest},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    request::{Call, Query},
    response::Answer,
};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(list_events))
}

/// List events, newest first.
#[utoipa::path(
    get, path = "/events", tag = "events",
    params(EventFilter, PageRequest),
    responses((status = OK, body = Page<Event>))
)]
async fn list_events(
    Call(control, actor): Call,
    Query(filter): Query<EventFilter>,
    Query(page): Query<PageRequest>,
) -> Answer<Page<Event>> {
    Ok(Json(control.events(&actor, &filter, &page).await?))
}
