//! The REST API under `/api/v1`, its OpenAPI document, the metrics and the health checks.
//!
//! A handler only translates: `control` authorizes and validates.

mod adoptions;
mod agents;
mod alerts;
mod buckets;
mod capacity;
mod clusters;
mod direct_sampling;
mod dry_runs;
mod events;
mod first_cli;
mod gateways;
mod handler;
mod hosts;
mod insight;
mod keys;
mod misses;
mod nodes;
mod operations;
mod restarts;
mod sharing;
mod stats;
mod strict;
mod swagger;
mod system;
mod tenants;
mod tokens;
mod users;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::IntoResponse,
    routing::{any, get},
};
use memdeck_control::Control;
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa::{
    OpenApi, PartialSchema,
    openapi::{
        self, Content, Ref, RefOr, Required, ResponseBuilder, Schema, Server,
        path::{Operation, Parameter, ParameterIn, PathItem},
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::router::OpenApiRouter;

use self::handler::{Auth, MAX_BODY_BYTES};
use crate::http::{ApiError, PROBLEM_JSON, ProblemDetails};

#[derive(OpenApi)]
#[openapi(
    info(title = "Memdeck", description = "Manages clusters of memcached nodes, their tenants and buckets."),
    security(("token" = [])),
    components(schemas(ProblemDetails))
)]
struct ApiDocument;

/// The routes under `/api/v1`, and the document that describes them.
pub fn routes() -> (Router<Control>, openapi::OpenApi) {
    let mut all = OpenApiRouter::with_openapi(ApiDocument::openapi());
    for (tag, mut subject) in [
        ("clusters", clusters::routes()),
        ("nodes", nodes::routes()),
        ("hosts", hosts::routes()),
        ("hosts", agents::routes()),
        ("operations", operations::routes()),
        ("operations", restarts::routes()),
        ("tenants", tenants::routes()),
        ("buckets", buckets::routes()),
        ("buckets", adoptions::routes()),
        ("stats", stats::routes()),
        ("alerts", alerts::routes()),
        ("stats", insight::routes()),
        ("stats", misses::routes()),
        ("stats", capacity::routes()),
        ("nodes", direct_sampling::routes()),
        ("clusters", sharing::routes()),
        ("keys", keys::bucket_routes()),
        ("keys", keys::guest_routes()),
        ("keys", keys::routes()),
        ("events", events::routes()),
        ("tokens", tokens::routes()),
        ("users", users::routes()),
        ("gateways", gateways::routes()),
        ("clusters", dry_runs::routes()),
        ("consoles", system::routes()),
    ] {
        complete(subject.get_openapi_mut(), tag);
        all = all.merge(subject);
    }
    let (routes, mut document) = all.split_for_parts();
    describe_access_and_errors(&mut document);
    (routes, document)
}

pub fn router(control: Control) -> Router {
    let (routes, mut document) = routes();
    let base = format!("{}/api/v1", memdeck_app::routes::prefix());
    document.servers = Some(vec![Server::new(base)]);
    let reference = swagger::router(&document);
    let document = Arc::new(document);

    let no_route = async || ApiError::http(StatusCode::NOT_FOUND, "There is no such route.");
    let authenticate = middleware::from_fn_with_state(control.clone(), handler::authenticate);
    let no_store = HeaderValue::from_static("no-store");
    let api = routes
        .route("/openapi.json", get(async move || Json(document)))
        .route("/{*unknown}", any(no_route))
        .method_not_allowed_fallback(async || {
            ApiError::http(StatusCode::METHOD_NOT_ALLOWED, "This route does not take that method.")
        })
        .layer(authenticate.clone())
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(SetResponseHeaderLayer::overriding(header::CACHE_CONTROL, no_store));
    Router::new()
        .nest("/api/v1", api)
        .merge(Router::new().route("/metrics", get(metrics)).route_layer(authenticate))
        .merge(reference)
        .route("/readyz", get(ready))
        .with_state(control)
}

/// What Prometheus scrapes. It lies outside the API, and takes the same tokens.
async fn metrics(Auth(control, actor): Auth) -> Result<impl IntoResponse, ApiError> {
    let kind = (header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    Ok(([kind, (header::CACHE_CONTROL, "no-store")], control.system.metrics(&actor).await?))
}

async fn ready(State(control): State<Control>) -> (StatusCode, String) {
    match &control.system.why_not_ready().await[..] {
        [] => (StatusCode::OK, "ok\n".to_owned()),
        causes => (StatusCode::SERVICE_UNAVAILABLE, causes.join("\n") + "\n"),
    }
}

fn operations(path: &mut PathItem) -> impl Iterator<Item = &mut Operation> {
    [&mut path.get, &mut path.post, &mut path.patch, &mut path.delete].into_iter().flatten()
}

/// Fills in what a route leaves out: its subject's tag, and the variable of its path. An `{id}` is
/// a number, and any other is text.
fn complete(document: &mut openapi::OpenApi, tag: &str) {
    for (template, path) in &mut document.paths.paths {
        for operation in operations(path) {
            operation.tags.take_if(|tags| tags.is_empty());
            operation.tags.get_or_insert_with(|| vec![tag.to_owned()]);
            let Some(name) = template.split(['{', '}']).nth(1) else { continue };
            let parameters = operation.parameters.get_or_insert_default();
            if !parameters.iter().any(|it| matches!(it, RefOr::T(it) if it.name == name)) {
                let schema = if name == "id" { i64::schema() } else { String::schema() };
                let variable = Parameter::builder().name(name).parameter_in(ParameterIn::Path);
                let variable = variable.required(Required::True).schema(Some(schema));
                parameters.insert(0, variable.build().into());
            }
        }
    }
}

/// Every operation takes the same token, fails in the same form, and reads no body as `{}`.
fn describe_access_and_errors(document: &mut openapi::OpenApi) {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    let schemas = document.components.as_ref().map(|all| all.schemas.clone()).unwrap_or_default();
    let may_be_empty = |content: &RefOr<Content>| {
        let RefOr::T(Content { schema: Some(RefOr::Ref(reference)), .. }) = content else {
            return false;
        };
        let schema = reference.ref_location.rsplit('/').next().and_then(|name| schemas.get(name));
        matches!(schema, Some(RefOr::T(Schema::Object(object))) if object.required.is_empty())
    };
    let problem = ResponseBuilder::new()
        .description("The request was refused, or failed.")
        .content(PROBLEM_JSON, Content::new(Some(Ref::from_schema_name("ProblemDetails"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in operations(path) {
            operation.responses.responses.insert("default".to_owned(), problem.clone().into());
            if let Some(RefOr::T(body)) = &mut operation.request_body
                && body.content.values().all(may_be_empty)
            {
                body.required = Some(Required::False);
            }
        }
    }
}
