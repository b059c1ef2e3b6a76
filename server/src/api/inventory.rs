//! Routes for importing a list of nodes.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::inventory::{ImportPreview, Imported, NodeImport};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, StatusAndJson};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(preview_import)).routes(routes!(import_nodes))
}

/// Read a list of nodes and probe each, without adding any.
#[utoipa::path(
    post, path = "/clusters/{cluster}/import-previews",
    request_body = NodeImport,
    responses((status = OK, body = ImportPreview))
)]
async fn preview_import(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(import): Body<NodeImport>,
) -> ApiResult<ImportPreview> {
    Ok(Json(control.imports.preview(&actor, &cluster, import).await?))
}

/// Add a list's nodes in one rebalance, or none if any row is refused.
#[utoipa::path(
    post, path = "/clusters/{cluster}/imports",
    request_body = NodeImport,
    responses((status = ACCEPTED, body = Imported))
)]
async fn import_nodes(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(import): Body<NodeImport>,
) -> StatusAndJson<Imported> {
    Ok((StatusCode::ACCEPTED, Json(control.imports.apply(&actor, &cluster, import).await?)))
}
