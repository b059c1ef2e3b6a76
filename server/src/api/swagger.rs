//! The API's reference at `/api/docs`: Swagger UI from within the binary. It describes the product
//! and tells nothing of an installation, so it needs no login. Its links are relative, so it works
//! under any path prefix.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::Path,
    http::{StatusCode, header},
    response::{Html, IntoResponse, Redirect, Response},
    routing::get,
};
use memdeck_control::Control;
use utoipa::openapi::{OpenApi, Server};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
                      img-src 'self' data:; connect-src 'self'; base-uri 'none'; \
                      form-action 'none'; frame-ancestors 'none'";

const PAGE: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>API reference · Memdeck</title>
<link rel="icon" href="../favicon.svg">
<link rel="stylesheet" href="docs/swagger-ui.css">
<main id="reference"></main>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</html>
"#;

const START: &str = r##"SwaggerUIBundle({
  url: new URL("docs/openapi.json", location.href).href,
  dom_id: "#reference",
  validatorUrl: null,
  deepLinking: true,
  docExpansion: "list",
  defaultModelsExpandDepth: 0,
});
"##;

pub(super) fn router(document: &OpenApi) -> Router<Control> {
    let mut document = document.clone();
    document.servers = Some(vec![Server::new("../v1")]);
    let document = Arc::new(document);
    Router::new()
        .route("/api/docs", get(([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE))))
        .route("/api/docs/", get(async || Redirect::permanent("../docs")))
        .route("/api/docs/start.js", get(([(header::CONTENT_TYPE, "text/javascript")], START)))
        .route("/api/docs/openapi.json", get(async move || Json(document)))
        .route("/api/docs/{file}", get(library))
}

/// Only the two files that the page uses: the library's own pages come without our policy.
async fn library(Path(file): Path<String>) -> Response {
    let kind = match file.as_str() {
        "swagger-ui.css" => "text/css; charset=utf-8",
        "swagger-ui-bundle.js" => "text/javascript; charset=utf-8",
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    match utoipa_swagger_ui::serve(&file, Arc::default()) {
        Ok(Some(found)) => {
            let headers = [(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=3600")];
            (headers, found.bytes).into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}
