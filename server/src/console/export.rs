//! The downloads of events, of charts, of usage and of the diagnostic report.

use axum::{
    extract::Query,
    http::{Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    live::Caller,
    routes::{self, Route},
    shell::{login_pages, router},
};
use memdeck_model::problem::{Problem, ProblemKind};

use super::{feeds::FeedQuery, login, pages::head, state::Visit};
use crate::http::status_of;

const CSV: &str = "text/csv; charset=utf-8";

/// Takes the page's own query, and gives all the events that it matches.
pub async fn events(visit: Visit, uri: Uri) -> Response {
    let route = router::resolve(&format!("/events?{}", uri.query().unwrap_or_default()));
    let export = async |caller: Caller| {
        let filter = memdeck_app::event_filter(&caller.actor, &route);
        Ok(("events.csv".to_owned(), caller.control.events.export(&caller.actor, &filter).await?))
    };
    download(&visit, &route, CSV, export).await
}

/// Gives the steps that a page's charts are drawn from.
pub async fn charts(visit: Visit, Query(charted): Query<FeedQuery>) -> Response {
    let route = router::resolve(&charted.place);
    let export = async |caller: Caller| memdeck_app::export_charts(&caller, &route).await;
    download(&visit, &route, CSV, export).await
}

/// Gives what the tenants that the user sees have used in the query's `month`.
pub async fn usage(visit: Visit, uri: Uri) -> Response {
    let route = router::resolve(&format!("/capacity?{}", uri.query().unwrap_or_default()));
    let export = async |Caller { control, actor, .. }: Caller| {
        control.capacity.export_usage(&actor, route.get("month")).await
    };
    download(&visit, &routes::TENANTS, CSV, export).await
}

pub async fn diagnostics(visit: Visit) -> Response {
    let export = async |caller: Caller| {
        let report = caller.control.system.diagnostic_report(&caller.actor).await?;
        Ok(("diagnostics.json".to_owned(), format!("{report:#}\n")))
    };
    download(&visit, &routes::SYSTEM, "application/json", export).await
}

/// `export` gives the file's name and its content.
async fn download<F: Future<Output = Result<(String, String), Problem>>>(
    Visit { state, headers, .. }: &Visit,
    route: &Route,
    kind: &str,
    export: impl FnOnce(Caller) -> F,
) -> Response {
    let file = async { export(login::caller(&state.control, headers).await?).await };
    match login::in_time(file).await {
        Ok((name, content)) => {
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
            (status_of(&problem), Html(page)).into_response()
        }
    }
}
