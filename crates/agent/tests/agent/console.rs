//! A console that gives the assignment that a test has set, and keeps the reports.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use memdeck_model::{agent_link::*, names::HostId};
use tokio::{net::TcpListener, sync::watch, time::timeout};

#[derive(Default)]
pub struct Script {
    /// Good for one join.
    pub token: Option<String>,
    pub credential: Option<String>,
    pub joins: usize,
    /// The next join succeeds, and its answer says otherwise.
    pub loses_answer: bool,
    pub is_away: bool,
    pub never_waits: bool,
    pub assignment: Assignment,
    pub reports: Vec<HostReport>,
    pub refused: usize,
}

pub type SharedScript = Arc<watch::Sender<Script>>;

/// Gives its URL.
pub async fn serve(script: SharedScript) -> String {
    let routes = Router::new().route(JOIN_PATH, post(join)).route(REPORT_PATH, post(report));
    let routes = Router::new().nest("/api/v1", routes).with_state(script);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, routes).await });
    url
}

fn bearer(headers: &HeaderMap) -> Option<String> {
    Some(headers["authorization"].to_str().unwrap().strip_prefix("Bearer ").unwrap().to_owned())
}

async fn join(
    State(script): State<SharedScript>,
    headers: HeaderMap,
    Json(request): Json<JoinRequest>,
) -> Result<Json<JoinedHost>, StatusCode> {
    let mut answer = Err(StatusCode::UNAUTHORIZED);
    script.send_modify(|script| {
        if script.token.take_if(|token| bearer(&headers).as_ref() == Some(token)).is_some() {
            script.credential = Some(request.credential.expose().to_owned());
            script.joins += 1;
            answer = match script.loses_answer {
                true => Err(StatusCode::BAD_GATEWAY),
                false => Ok(Json(JoinedHost { id: HostId(1), name: request.name })),
            };
        }
    });
    answer
}

async fn report(
    State(script): State<SharedScript>,
    headers: HeaderMap,
    Json(report): Json<HostReport>,
) -> Result<Json<Assignment>, StatusCode> {
    let refusal = match &*script.borrow() {
        script if script.is_away => Some(StatusCode::SERVICE_UNAVAILABLE),
        script => (script.credential != bearer(&headers)).then_some(StatusCode::UNAUTHORIZED),
    };
    if let Some(status) = refusal {
        script.send_modify(|script| script.refused += 1);
        return Err(status);
    }
    let has = report.assignment;
    script.send_modify(|script| script.reports.push(report));
    let is_due = |script: &Script| script.never_waits || Some(script.assignment.digest) != has;
    let _ = timeout(Duration::from_millis(300), script.subscribe().wait_for(is_due)).await;
    Ok(Json(script.borrow().assignment.clone()))
}
