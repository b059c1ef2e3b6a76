//! How a route is declared, and what its handler takes: token, path, query and body. Every refusal
//! is an [`ApiError`].

use axum::{
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request, State},
    http::{Method, StatusCode, header, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures::future::BoxFuture;
use memdeck_control::{Actor, Control};
use memdeck_model::{
    agent_link::{JOIN_PATH, REPORT_PATH},
    names::Secret,
    problem::{Problem, ProblemKind},
};
use serde::de::DeserializeOwned;

use super::strict::Strict;
use crate::http::ApiError;

pub(super) const MAX_BODY_BYTES: usize = 256 * 1024;

/// Every handler has this one type, so that axum's services are compiled once and not for each.
pub(super) type Handler = fn(Auth, Request) -> BoxFuture<'static, Result<Response, ApiError>>;

/// Defines the function `$routes`, which gives these routes and their part of the OpenAPI document.
/// Both come from the one signature, so they cannot differ.
///
/// A handler sees `$control` and `$actor`, and takes any of `Path`, `Query`, `Body` (with its own
/// limit, if it needs one) and the request's `Head`, in that order. What it returns is sent as
/// JSON. One without a return type gives no body, or its own answer, which `#[response]` describes.
macro_rules! api_routes {
    (fn $routes:ident($control:ident, $actor:ident); $(
        $(#[doc = $doc:tt])+
        #[route($method:ident, $template:tt, $status:ident $(, $($more:tt)+)?)]
        $(#[response($($response:tt)+)])?
        async fn $name:ident(
            $(Path($path:ident: $path_type:ident) $(,)?)?
            $(Query($($query:ident: $query_type:ident),+) $(,)?)?
            $(Body($body:ident: $body_type:ident $(, $limit:ident)?) $(,)?)?
            $(Head($head:ident) $(,)?)?
        ) $(-> $answer:ident $(<$item:ident>)?)? $work:block
    )+) => {
        pub(super) fn $routes() -> utoipa_axum::router::OpenApiRouter<memdeck_control::Control> {
            use axum::{extract::Request, http::StatusCode, response::IntoResponse};

            use super::handler;

            let mut router = utoipa_axum::router::OpenApiRouter::new();
            $(
                $(#[doc = $doc])+
                #[utoipa::path(
                    $method, path = $template,
                    $(params($($query_type),+),)?
                    $(request_body = $body_type,)?
                    responses((
                        status = $status $(, body = $answer $(<$item>)?)? $(, $($response)+)?
                    ))
                    $(, $($more)+)?
                )]
                async fn $name(
                    handler::Auth($control, $actor): handler::Auth,
                    _request: Request,
                ) -> Result<axum::response::Response, crate::http::ApiError> {
                    let (mut _head, _body) = _request.into_parts();
                    $(let $path: $path_type = handler::path(&mut _head).await?;)?
                    $($(let $query: $query_type = handler::query(&_head)?;)+)?
                    $(
                        let mut _request = Request::from_parts(_head, _body);
                        $(axum::extract::DefaultBodyLimit::max($limit).apply(&mut _request);)?
                        let $body: $body_type = handler::json(&handler::body(_request).await?)?;
                    )?
                    $(let $head = &_head;)?
                    let answer = $work;
                    $(let answer = axum::Json::<$answer $(<$item>)?>(answer);)?
                    Ok(handler::with_status(StatusCode::$status, answer.into_response()))
                }
                let $name: handler::Handler = |auth, request| Box::pin($name(auth, request));
                router = router.routes(utoipa_axum::routes!($name));
            )+
            router
        }
    };
}
pub(super) use api_routes;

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
    // Within the nested API, the path has lost `/api/v1`. An agent's calls check their own secrets.
    if request.method() == Method::POST && [JOIN_PATH, REPORT_PATH].contains(&request.uri().path())
    {
        return Ok(next.run(request).await);
    }
    let token: Secret = bearer(&request).ok_or_else(no_token)?;
    let actor = match request.uri().path().starts_with("/gateway/") {
        true => control.tokens.gateway_actor(&token).await?,
        false => control.tokens.actor(&token).await?,
    };
    let actor = actor.calling_from(peer.ip());
    request.extensions_mut().insert(Auth(control, actor));
    Ok(next.run(request).await)
}

pub(super) fn bearer(request: &Request) -> Option<Secret> {
    let (scheme, token) =
        request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().into())
}

fn no_token() -> Problem {
    let message = "Send an API token as `Authorization: Bearer TOKEN`.";
    Problem::new(ProblemKind::Unauthenticated, message)
}

impl<S: Sync> FromRequestParts<S> for Auth {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Ok(parts.extensions.remove().ok_or_else(no_token)?)
    }
}

/// The variable part of the path.
pub(super) async fn path<T: DeserializeOwned + Send>(head: &mut Parts) -> Result<T, ApiError> {
    let found = extract::Path::from_request_parts(head, &()).await;
    Ok(found.map_err(|error| ApiError::http(StatusCode::NOT_FOUND, error.body_text()))?.0)
}

pub(super) fn query<T: DeserializeOwned>(head: &Parts) -> Result<T, ApiError> {
    extract::Query::try_from_uri(&head.uri).map(|query| query.0).map_err(|error| {
        let text = error.body_text();
        let cause = text.split_once(": ").map_or(text.as_str(), |(_, cause)| cause);
        let message = format!("The query does not fit: {}.", cause.trim_end_matches('.'));
        ApiError::http(StatusCode::BAD_REQUEST, message)
    })
}

/// The first of `names` that the query has.
pub(super) fn first_given(head: &Parts, names: &[&str]) -> Option<String> {
    let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    query.map(|(name, _)| name.into_owned()).find(|name| names.contains(&name.as_str()))
}

/// For figures that have no history. It refuses a query that asks for another time, which would
/// otherwise get today's.
pub(super) fn refuse_history(head: &Parts) -> Result<(), Problem> {
    let Some(name) = first_given(head, &["ago", "range", "from", "to"]) else { return Ok(()) };
    let message = format!("These figures are of now, and have no history. Leave {name} out.");
    Err(Problem::invalid(&name, message))
}

/// The whole body, within the request's limit.
pub(super) async fn body(request: Request) -> Result<Bytes, ApiError> {
    let bytes = Bytes::from_request(request, &()).await;
    bytes.map_err(|error| ApiError::http(error.status(), error.body_text()))
}

/// Reads a body as JSON, whatever its declared type. An empty one counts as `{}`.
pub(super) fn json<T: DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    let json: &[u8] = if json.is_empty() { b"{}" } else { json };
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(Strict(&mut reader)).map_err(invalid_body)?;
    reader.end().map_err(malformed)?;
    Ok(value)
}

/// An answer that could not be written keeps its error's status.
pub(super) fn with_status(status: StatusCode, answer: Response) -> Response {
    if answer.status().is_success() { (status, answer).into_response() } else { answer }
}

fn invalid_body(error: serde_path_to_error::Error<serde_json::Error>) -> ApiError {
    if !error.inner().is_data() {
        return malformed(error.into_inner());
    }
    let field = error.path().iter().next().map(ToString::to_string);
    let text = error.to_string();
    let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
    let message = format!("The body does not fit: {}.", cause.trim_end_matches('.'));
    Problem { kind: ProblemKind::Invalid, field, message }.into()
}

fn malformed(error: serde_json::Error) -> ApiError {
    ApiError::http(StatusCode::BAD_REQUEST, format!("The body is not JSON: {error}."))
}
