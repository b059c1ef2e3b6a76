//! Routes for the event log.

use memdeck_model::{
    events::{AuditEvent, EventFilter},
    page::{Page, PageRequest},
};

use super::{handler::api_routes, stats::as_csv};

api_routes! {
    fn routes(control, actor);

    /// List events, newest first.
    #[route(get, "/events", OK)]
    async fn list_events(Query(filter: EventFilter, page: PageRequest)) -> Page<AuditEvent> {
        control.events.list(&actor, &filter, &page).await?
    }

    /// Export up to 50,000 events as CSV that is safe to open in a spreadsheet.
    #[route(get, "/events.csv", OK)]
    #[response(body = String, content_type = "text/csv")]
    async fn export_events(Query(filter: EventFilter)) {
        as_csv(control.events.export(&actor, &filter).await?)
    }
}
