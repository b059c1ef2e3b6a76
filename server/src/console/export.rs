//! The downloads of events, of charts and of the diagnostic report.

use axum::{
    extract::{Query, State},
    http::{HeaderMap, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    routes::{self, Route},
    shell::{login_pages, router},
};
use memdeck_model::problem::{Problem, ProblemKind};

use super::{feeds::FeedQuery, guard, login, pages::head, state::ConsoleState};

const CSV: &str = "text/csv; charset=utf-8";

/// Takes the page's own query, and gives all the events that it matches.
pub async fn events(State(state): State<ConsoleState>, uri: Uri, headers: HeaderMap) -> Response {
    let route = router::resolve(&format!("/events?{}", uri.query().unwrap_or_default()));
    let export = async {
        let caller = login::caller(&state.control, &headers).await?;
        let filter = memdeck_app::event_filter(&caller.actor, &route);
        caller.control.events.export(&caller.actor, &filter).await
    };
    download("events.csv", CSV, login::in_time(export).await, &route, &headers)
}

/// Gives the steps that a page's charts are drawn from.
pub async fn charts(
    State(state): State<ConsoleState>,
    Query(charted): Query<FeedQuery>,
    headers: HeaderMap,
) -> Response {
    let route = router::resolve(&charted.place);
    let export = async {
        let caller = login::caller(&state.control, &headers).await?;
        memdeck_app::export_charts(&caller, &route).await
    };
    let (name, content) = match login::in_time(export).await {
        Ok((name, content)) => (name, Ok(content)),
        Err(problem) => (String::new(), Err(problem)),
    };
    download(&name, CSV, content, &route, &headers)
}

pub async fn diagnostics(State(state): State<ConsoleState>, headers: HeaderMap) -> Response {
    let report = async {
        let caller = login::caller(&state.control, &headers).await?;
        Ok(format!("{:#}\n", caller.control.system.diagnostic_report(&caller.actor).await?))
    };
    let report = login::in_time(report).await;
    download("diagnostics.json", "application/json", report, &routes::SYSTEM, &headers)
}

fn download(
    name: &str,
    kind: &str,
    content: Result<String, Problem>,
    route: &Route,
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
            Redirect::to(&route.login_href()).into_response()
        }
        Err(problem) => {
            let page = login_pages::refusal(head(headers), "Nothing was exported", &problem, route);
            (guard::status_of(&problem), Html(page)).into_response()
        }
    }
}
