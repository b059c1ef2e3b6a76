//! Routes for the calls that agents make. They take no API token, and have no actor.

use std::net::SocketAddr;

use axum::{
    Json,
    extract::{ConnectInfo, DefaultBodyLimit, Request, State},
};
use memdeck_control::Control;
use memdeck_model::{
    agent_link::{Assignment, HostReport, JoinRequest, JoinedHost},
    names::Secret,
    problem::{Problem, ProblemKind},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{bearer, body, json};
use crate::http::ApiError;

/// Room for the most processes, each with its output in escapes.
const MAX_HOST_REPORT_BYTES: usize = 4 << 20;

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(join_host)).routes(routes!(report_host))
}

fn secret_of(request: &Request, what: &str) -> Result<Secret, Problem> {
    bearer(request).ok_or_else(|| {
        let message = format!("Send {what} as `Authorization: Bearer TOKEN`.");
        Problem::new(ProblemKind::Unauthenticated, message)
    })
}

/// For agents: join, with a join token as the bearer.
#[utoipa::path(
    post, path = "/agent/join", request_body = JoinRequest, responses((status = OK, body = JoinedHost))
)]
async fn join_host(
    State(control): State<Control>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
) -> Result<Json<JoinedHost>, ApiError> {
    let token: Secret = secret_of(&request, "a join token")?;
    // The body comes first, as a repeated call has a spent token and is known by its credential.
    match body(request).await.and_then(|bytes| json(&bytes)) {
        Ok(join) => Ok(Json(control.hosts.join(&token, peer.ip(), join).await?)),
        Err(invalid) => {
            control.hosts.check_token(&token).await?;
            Err(invalid)
        }
    }
}

/// For agents: report, with the host's credential as the bearer, and wait up to 5 s for new orders.
#[utoipa::path(
    post, path = "/agent/report", request_body = HostReport, responses((status = OK, body = Assignment))
)]
async fn report_host(
    State(control): State<Control>,
    mut request: Request,
) -> Result<Json<Assignment>, ApiError> {
    let credential: Secret = secret_of(&request, "the host's credential")?;
    // No stranger's body is read.
    control.hosts.authenticate(&credential).await?;
    DefaultBodyLimit::max(MAX_HOST_REPORT_BYTES).apply(&mut request);
    let report: HostReport = json(&body(request).await?)?;
    Ok(Json(control.hosts.report(&credential, report).await?))
}
