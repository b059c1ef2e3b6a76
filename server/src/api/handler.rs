//! What a handler takes and gives: token, path, query, body and result. Every refusal is an [`ApiError`].

use axum::{
    Json,
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request, State},
    http::{StatusCode, header, request::Parts},
    middleware::Next,
    response::Response,
};
use memdeck_control::{Actor, Control};
use memdeck_model::problem::{Problem, ProblemKind};
use serde::de::DeserializeOwned;

use super::strict::Strict;
use crate::http::ApiError;

pub(super) type ApiResult<T> = Result<Json<T>, ApiError>;
pub(super) type StatusAndJson<T> = Result<(StatusCode, Json<T>), ApiError>;
pub(super) type StatusOnly = Result<StatusCode, ApiError>;

/// The control server, and who is calling it.
#[derive(Clone)]
pub(super) struct Auth(pub Control, pub Actor);

/// Stands before every route, known or not.
pub(super) async fn authenticate(
    State(control): State<Control>,
    extract::ConnectInfo(peer): extract::ConnectInfo<std::net::SocketAddr>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let credentials = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, token) = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or_else(no_token)?;
    let token = token.trim().into();
    // Within the nested API, the path has lost `/api/v1`.
    let actor = match request.uri().path().starts_with("/gateway/") {
        true => control.tokens.gateway_actor(&token).await?,
        false => control.tokens.actor(&token).await?,
    };
    let actor = actor.calling_from(peer.ip());
    request.extensions_mut().insert(Auth(control, actor));
    Ok(next.run(request).await)
}

fn no_token() -> Problem {
    Problem::new(
        ProblemKind::Unauthenticated,
        "Send an API token as `Authorization: Bearer TOKEN`.",
    )
}

impl<S: Sync> FromRequestParts<S> for Auth {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Ok(parts.extensions.remove().ok_or_else(no_token)?)
    }
}

/// The variable part of the path.
pub(super) struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let found = extract::Path::from_request_parts(parts, state).await;
        found
            .map(|path| Self(path.0))
            .map_err(|error| ApiError::http(StatusCode::NOT_FOUND, error.body_text()))
    }
}

pub(super) struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let found = extract::Query::try_from_uri(&parts.uri);
        found.map(|query| Self(query.0)).map_err(|error| {
            let text = error.body_text();
            let cause = text.split_once(": ").map_or(text.as_str(), |(_, cause)| cause);
            ApiError::http(
                StatusCode::BAD_REQUEST,
                format!("The query does not fit: {}.", cause.trim_end_matches('.')),
            )
        })
    }
}

/// For figures that have no history. It refuses a query that asks for another time, which would
/// otherwise get today's.
pub(super) struct OfNow;

impl<S: Sync> FromRequestParts<S> for OfNow {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let mut names = query.map(|(name, _)| name);
        let Some(name) = names.find(|name| ["ago", "range", "from", "to"].contains(&&**name))
        else {
            return Ok(Self);
        };
        let message = format!("These figures are of now, and have no history. Leave {name} out.");
        Err(Problem::invalid(&name, message).into())
    }
}

/// A JSON body, whatever its declared type. An empty one counts as `{}`.
pub(super) struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let bytes = Bytes::from_request(request, state).await;
        let bytes = bytes.map_err(|error| ApiError::http(error.status(), error.body_text()))?;
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        let malformed = |error: &serde_json::Error| {
            ApiError::http(StatusCode::BAD_REQUEST, format!("The body is not JSON: {error}."))
        };
        let mut reader =
            serde_json::Deserializer::from_slice(if json.is_empty() { b"{}" } else { json });
        let value = serde_path_to_error::deserialize(Strict(&mut reader)).map_err(|error| {
            if !error.inner().is_data() {
                return malformed(error.inner());
            }
            let field = error.path().iter().next().map(ToString::to_string);
            let text = error.to_string();
            let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
            Problem {
                kind: ProblemKind::Invalid,
                field,
                message: format!("The body does not fit: {}.", cause.trim_end_matches('.')),
            }
            .into()
        })?;
        reader.end().map_err(|error| malformed(&error))?;
        Ok(Self(value))
    }
}
