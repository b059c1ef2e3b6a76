//! The downloads of events, of charts and of the diagnostic report.

use axum::{
    extract::{Query, State},
    http::{HeaderMap, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    entry, live,
    place::{Page, Place},
};
use memdeck_model::problem::{Problem, ProblemKind};
use serde::Deserialize;

use super::{Console, guard, login, pages::head};

const CSV: &str = "text/csv; charset=utf-8";

/// Takes the page's own query, and gives all the events that it matches.
pub async fn events(State(console): State<Console>, uri: Uri, headers: HeaderMap) -> Response {
    let place = Place::parse(&format!("/events?{}", uri.query().unwrap_or_default()));
    let export = async {
        let caller = login::verify(&console.control, &login::claimed(&headers)?).await?;
        let filter = live::event_filter(&caller, &place);
        caller.control.events.export(&caller.actor, &filter).await
    };
    download("events.csv", CSV, login::in_time(export).await, &place, &headers)
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Charted {
    /// The page's path and query.
    place: String,
}

/// Gives the steps that a page's charts are drawn from.
pub async fn charts(
    State(console): State<Console>,
    Query(charted): Query<Charted>,
    headers: HeaderMap,
) -> Response {
    let place = Place::parse(&charted.place);
    let export = async {
        let caller = login::verify(&console.control, &login::claimed(&headers)?).await?;
        live::export_charts(&caller, &place).await
    };
    let (name, content) = match login::in_time(export).await {
        Ok((name, content)) => (name, Ok(content)),
        Err(problem) => (String::new(), Err(problem)),
    };
    download(&name, CSV, content, &place, &headers)
}

pub async fn diagnostics(State(console): State<Console>, headers: HeaderMap) -> Response {
    let report = async {
        let caller = login::verify(&console.control, &login::claimed(&headers)?).await?;
        Ok(format!("{:#}\n", caller.control.system.diagnostic_report(&caller.actor).await?))
    };
    let report = login::in_time(report).await;
    download("diagnostics.json", "application/json", report, &Page::System.into(), &headers)
}

fn download(
    name: &str,
    kind: &str,
    content: Result<String, Problem>,
    place: &Place,
    headers: &HeaderMap,
) -> Response {
    match content {
        Ok(content) => {
            let kind = (header::CONTENT_TYPE, kind.to_owned());
            let name =
                (header::CONTENT_DISPOSITION, format!("attachment; filename=\"memdeck-{name}\""));
            ([kind, name], content).into_response()
        }
        Err(problem) if problem.kind == ProblemKind::Unauthenticated => {
            Redirect::to(&place.login_href()).into_response()
        }
        Err(problem) => {
            let page = entry::refusal(head(headers), "Nothing was exported", &problem, place);
            (guard::status_of(&problem), Html(page)).into_response()
        }
    }
}
