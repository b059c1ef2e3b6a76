//! Routes for tenants.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    gateways::Applied,
    page::{Page, PageRequest},
    tenants::{NewTenant, Tenant, TenantChange},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_tenants, create_tenant))
        .routes(routes!(get_tenant, change_tenant, delete_tenant))
        .routes(routes!(flush_tenant))
}

/// List tenants.
#[utoipa::path(
    get, path = "/tenants",
    params(PageRequest),
    responses((status = OK, body = Page<Tenant>))
)]
async fn list_tenants(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Tenant>> {
    Ok(Json(page.cut(control.tenants.list(&actor).await?, |tenant| tenant.name.clone())))
}

/// Create a tenant.
#[utoipa::path(
    post, path = "/tenants",
    request_body = NewTenant,
    responses((status = CREATED, body = Tenant))
)]
async fn create_tenant(
    Auth(control, actor): Auth,
    Body(new): Body<NewTenant>,
) -> StatusAndJson<Tenant> {
    Ok((StatusCode::CREATED, Json(control.tenants.create(&actor, new).await?)))
}

/// Read a tenant.
#[utoipa::path(get, path = "/tenants/{name}", responses((status = OK, body = Tenant)))]
async fn get_tenant(Auth(control, actor): Auth, Path(name): Path<String>) -> ApiResult<Tenant> {
    Ok(Json(control.tenants.get(&actor, &name).await?))
}

/// Change a tenant.
#[utoipa::path(
    patch, path = "/tenants/{name}",
    request_body = TenantChange,
    responses((status = OK, body = Tenant))
)]
async fn change_tenant(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Body(change): Body<TenantChange>,
) -> ApiResult<Tenant> {
    Ok(Json(control.tenants.update(&actor, &name, change).await?))
}

/// Delete a tenant that has no buckets.
#[utoipa::path(delete, path = "/tenants/{name}", responses((status = NO_CONTENT)))]
async fn delete_tenant(Auth(control, actor): Auth, Path(name): Path<String>) -> StatusOnly {
    control.tenants.delete(&actor, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Flush all of a tenant's buckets.
#[utoipa::path(post, path = "/tenants/{name}/flush", responses((status = OK, body = Applied)))]
async fn flush_tenant(Auth(control, actor): Auth, Path(name): Path<String>) -> ApiResult<Applied> {
    Ok(Json(control.buckets.flush_tenant(&actor, &name).await?))
}
