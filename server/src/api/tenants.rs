//! Routes for tenants.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    gateways::Applied,
    page::{Page, PageRequest},
    tenants::{NewTenant, Tenant, TenantChange},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    request::{Body, Call, Path, Query},
    response::{Answer, AnswerWithStatus, NoAnswer},
};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_tenants, create_tenant))
        .routes(routes!(get_tenant, change_tenant, delete_tenant))
        .routes(routes!(flush_tenant))
}

/// List tenants.
#[utoipa::path(
    get, path = "/tenants", tag = "tenants",
    params(PageRequest),
    responses((status = OK, body = Page<Tenant>))
)]
async fn list_tenants(
    Call(control, actor): Call,
    Query(page): Query<PageRequest>,
) -> Answer<Page<Tenant>> {
    Ok(Json(page.cut(control.tenants.list(&actor).await?, |tenant| tenant.name.clone())))
}

/// Create a tenant.
#[utoipa::path(
    post, path = "/tenants", tag = "tenants",
    request_body = NewTenant,
    responses((status = CREATED, body = Tenant))
)]
async fn create_tenant(
    Call(control, actor): Call,
    Body(new): Body<NewTenant>,
) -> AnswerWithStatus<Tenant> {
    Ok((StatusCode::CREATED, Json(control.tenants.create(&actor, new).await?)))
}

/// Read a tenant.
#[utoipa::path(
    get, path = "/tenants/{name}", tag = "tenants",
    params(("name" = String, Path)),
    responses((status = OK, body = Tenant))
)]
async fn get_tenant(Call(control, actor): Call, Path(name): Path<String>) -> Answer<Tenant> {
    Ok(Json(control.tenants.get(&actor, &name).await?))
}

/// Change a tenant.
#[utoipa::path(
    patch, path = "/tenants/{name}", tag = "tenants",
    request_body = TenantChange,
    params(("name" = String, Path)),
    responses((status = OK, body = Tenant))
)]
async fn change_tenant(
    Call(control, actor): Call,
    Path(name): Path<String>,
    Body(change): Body<TenantChange>,
) -> Answer<Tenant> {
    Ok(Json(control.tenants.update(&actor, &name, change).await?))
}

/// Delete a tenant that has no buckets.
#[utoipa::path(
    delete, path = "/tenants/{name}", tag = "tenants",
    params(("name" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn delete_tenant(Call(control, actor): Call, Path(name): Path<String>) -> NoAnswer {
    control.tenants.delete(&actor, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Flush all of a tenant's buckets.
#[utoipa::path(
    post, path = "/tenants/{name}/flush", tag = "tenants",
    params(("name" = String, Path)),
    responses((status = OK, body = Applied))
)]
async fn flush_tenant(Call(control, actor): Call, Path(name): Path<String>) -> Answer<Applied> {
    Ok(Json(control.buckets.flush_tenant(&actor, &name).await?))
}
