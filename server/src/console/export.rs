//! The Events page's download.

use axum::{
    extract::State,
    http::{HeaderMap, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{entry, live, place::Place};
use memdeck_model::problem::ProblemKind;

use super::{Console, guard, login, pages::head};

/// Takes the page's own query, and gives all the events that it matches.
pub async fn events(State(console): State<Console>, uri: Uri, headers: HeaderMap) -> Response {
    let place = Place::parse(&format!("/events?{}", uri.query().unwrap_or_default()));
    let export = async {
        let caller = login::verify(&console.control, &login::claimed(&headers)?).await?;
        let filter = live::event_filter(&caller, &place);
        caller.control.export_events(&caller.actor, &filter).await
    };
    match login::in_time(export).await {
        Ok(csv) => {
            let kind = (header::CONTENT_TYPE, "text/csv; charset=utf-8");
            let name = (header::CONTENT_DISPOSITION, "attachment; filename=\"memdeck-events.csv\"");
            ([kind, name], csv).into_response()
        }
        Err(problem) if problem.kind == ProblemKind::Unauthenticated => {
            Redirect::to(&place.login_href()).into_response()
        }
        Err(problem) => {
            let page = entry::refusal(head(&headers), "Nothing was exported", &problem, &place);
            (guard::status_of(&problem), Html(page)).into_response()
        }
    }
}
