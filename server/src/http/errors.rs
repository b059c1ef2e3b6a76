//! Errors in the form of RFC 9457.

use axum::{
    Json,
    extract::Request,
    http::{StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use memdeck_model::problem::Problem;
use serde::Serialize;
use utoipa::ToSchema;

pub const PROBLEM_JSON: &str = "application/problem+json";

/// Why a request was refused.
#[derive(Serialize, ToSchema)]
pub struct ProblemDetails {
    /// Always `about:blank`: the status tells the kind.
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// The cause and the remedy.
    detail: String,
    /// The input field at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

pub struct ApiError(StatusCode, ProblemDetails);

impl ApiError {
    fn new(status: StatusCode, detail: String, field: Option<String>) -> Self {
        let (title, code) = (status.canonical_reason().unwrap_or_default(), status.as_u16());
        Self(status, ProblemDetails { r#type: "about:blank", title, status: code, detail, field })
    }

    /// A fault in the request's HTTP, before `control` is asked.
    pub fn http(status: StatusCode, detail: impl Into<String>) -> Self {
        Self::new(status, detail.into(), None)
    }
}

pub fn status_of(problem: &Problem) -> StatusCode {
    StatusCode::from_u16(problem.kind.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// The same form of error, for a request that has reached no route.
pub fn refusal(status: StatusCode, detail: &str) -> Response {
    ApiError::http(status, detail).into_response()
}

/// Gives that form to a time-out or a panic under `/api`, which layers outside the routes answer.
pub async fn explain_failure(request: Request, next: Next) -> Response {
    let is_api = request.uri().path().starts_with("/api/");
    let response = next.run(request).await;
    let kind = response.headers().get(header::CONTENT_TYPE);
    if !is_api || kind.is_some_and(|kind| kind == PROBLEM_JSON) {
        return response;
    }
    let detail = match response.status() {
        StatusCode::REQUEST_TIMEOUT => {
            "The request took too long. See whether it took effect before you send it again."
        }
        StatusCode::INTERNAL_SERVER_ERROR => "Memdeck failed at this request. Its log says why.",
        _ => return response,
    };
    refusal(response.status(), detail)
}

impl From<Problem> for ApiError {
    fn from(problem: Problem) -> Self {
        Self::new(status_of(&problem), problem.message, problem.field)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self(status, body) = self;
        let needs_token = status == StatusCode::UNAUTHORIZED;
        let challenge = needs_token.then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, [(header::CONTENT_TYPE, PROBLEM_JSON)], challenge, Json(body)).into_response()
    }
}
