//! The REST API under `/api/v1`, its OpenAPI document, and the health checks.
//!
//! A handler only translates: `control` authorizes and validates.

mod alerts;
mod buckets;
mod cached;
mod clusters;
mod dry_runs;
mod events;
mod gateways;
mod handler;
mod insight;
mod inventory;
mod keys;
mod metrics;
mod nodes;
mod operations;
mod servers;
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
    routing::{any, get},
};
use memdeck_control::Control;
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa::{
    OpenApi,
    openapi::{
        self, Content, Ref, RefOr, Required, ResponseBuilder, Schema, Server,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::router::OpenApiRouter;

use crate::http::{ApiError, PROBLEM_JSON, ProblemDetails};

const MAX_BODY_BYTES: usize = 256 * 1024;

#[derive(OpenApi)]
#[openapi(
    info(title = "Memdeck", description = "Manages clusters of memcached nodes, their tenants and buckets."),
    security(("token" = [])),
    components(schemas(ProblemDetails))
)]
struct ApiDocument;

/// The routes under `/api/v1`, and the document that describes them.
pub fn routes() -> (Router<Control>, openapi::OpenApi) {
    let (routes, mut document) = OpenApiRouter::with_openapi(ApiDocument::openapi())
        .merge(clusters::routes())
        .merge(nodes::routes())
        .merge(operations::routes())
        .merge(tenants::routes())
        .merge(buckets::routes())
        .merge(stats::routes())
        .merge(alerts::routes())
        .merge(cached::routes())
        .merge(insight::routes())
        .merge(inventory::routes())
        .merge(keys::routes())
        .merge(events::routes())
        .merge(tokens::routes())
        .merge(users::routes())
        .merge(gateways::routes())
        .merge(servers::routes())
        .merge(dry_runs::routes())
        .merge(system::routes())
        .split_for_parts();
    describe_access_and_errors(&mut document);
    (routes, document)
}

pub fn router(control: Control) -> Router {
    let (routes, mut document) = routes();
    let base = format!("{}/api/v1", memdeck_app::routes::prefix());
    document.servers = Some(vec![Server::new(base)]);
    let reference = swagger::router(&document);
    let document = Arc::new(document);

    let api = routes
        .route("/openapi.json", get(async move || Json(document)))
        .route(
            "/{*unknown}",
            any(async || ApiError::http(StatusCode::NOT_FOUND, "There is no such route.")),
        )
        .method_not_allowed_fallback(async || {
            ApiError::http(StatusCode::METHOD_NOT_ALLOWED, "This route does not take that method.")
        })
        .layer(middleware::from_fn_with_state(control.clone(), handler::authenticate))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(SetResponseHeaderLayer::overriding(
            header::CACHE_CONTROL,
            HeaderValue::from_static("no-store"),
        ));
    Router::new()
        .nest("/api/v1", api)
        .merge(metrics::router(&control))
        .merge(reference)
        .route("/readyz", get(ready))
        .with_state(control)
}

async fn ready(State(control): State<Control>) -> (StatusCode, String) {
    match &control.system.why_not_ready().await[..] {
        [] => (StatusCode::OK, "ok\n".to_owned()),
        causes => (StatusCode::SERVICE_UNAVAILABLE, causes.join("\n") + "\n"),
    }
}

/// Every operation takes the same token, fails in the same form, and reads no body as `{}`.
fn describe_access_and_errors(document: &mut openapi::OpenApi) {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    document.info.license = None;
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
        for operation in
            [&mut path.get, &mut path.post, &mut path.patch, &mut path.delete].into_iter().flatten()
        {
            operation.responses.responses.insert("default".to_owned(), problem.clone().into());
            if let Some(RefOr::T(body)) = &mut operation.request_body
                && body.content.values().all(may_be_empty)
            {
                body.required = Some(Required::False);
            }
        }
    }
}
