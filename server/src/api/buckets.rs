//! Routes for buckets.

use axum::{
    Json,
    http::{HeaderMap, StatusCode},
};
use memdeck_control::Control;
use memdeck_model::{
    applications::Application,
    buckets::{
        Bucket, BucketChange, BucketFilter, BucketLogin, ChangedBucket, NewBucket, Rotation,
    },
    connecting::ConnectionInfo,
    gateways::Applied,
    page::{Page, PageRequest},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_applications))
        .routes(routes!(list_buckets, create_bucket))
        .routes(routes!(get_bucket, change_bucket, delete_bucket))
        .routes(routes!(get_connection))
        .routes(routes!(flush_bucket))
        .routes(routes!(rotate_secret))
        .routes(routes!(revoke_old_secret))
        .routes(routes!(flush_application))
}

/// List buckets.
#[utoipa::path(
    get, path = "/buckets",
    params(BucketFilter, PageRequest),
    responses((status = OK, body = Page<Bucket>))
)]
async fn list_buckets(
    Auth(control, actor): Auth,
    Query(filter): Query<BucketFilter>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Bucket>> {
    Ok(Json(control.buckets.list(&actor, &filter, &page).await?))
}

/// Create a bucket. Its secret is in this answer alone.
#[utoipa::path(
    post, path = "/buckets",
    request_body = NewBucket,
    responses((status = CREATED, body = BucketLogin))
)]
async fn create_bucket(
    Auth(control, actor): Auth,
    Body(new): Body<NewBucket>,
) -> StatusAndJson<BucketLogin> {
    Ok((StatusCode::CREATED, Json(control.buckets.create(&actor, new).await?)))
}

/// Read a bucket.
#[utoipa::path(get, path = "/buckets/{name}", responses((status = OK, body = Bucket)))]
async fn get_bucket(Auth(control, actor): Auth, Path(name): Path<String>) -> ApiResult<Bucket> {
    Ok(Json(control.buckets.get(&actor, &name).await?))
}

/// Read a bucket's addresses, and a snippet for each client and framework.
#[utoipa::path(
    get, path = "/buckets/{name}/connection",
    responses((status = OK, body = ConnectionInfo))
)]
async fn get_connection(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> ApiResult<ConnectionInfo> {
    Ok(Json(control.buckets.connection(&actor, &name, &crate::http::host(&headers)).await?))
}

/// Change a bucket.
#[utoipa::path(
    patch, path = "/buckets/{name}",
    request_body = BucketChange,
    responses((status = OK, body = ChangedBucket))
)]
async fn change_bucket(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Body(change): Body<BucketChange>,
) -> ApiResult<ChangedBucket> {
    Ok(Json(control.buckets.update(&actor, &name, change).await?))
}

/// Delete a bucket and close its connections.
#[utoipa::path(delete, path = "/buckets/{name}", responses((status = OK, body = Applied)))]
async fn delete_bucket(Auth(control, actor): Auth, Path(name): Path<String>) -> ApiResult<Applied> {
    Ok(Json(control.buckets.delete(&actor, &name).await?))
}

/// Flush a bucket.
#[utoipa::path(post, path = "/buckets/{name}/flush", responses((status = OK, body = Applied)))]
async fn flush_bucket(Auth(control, actor): Auth, Path(name): Path<String>) -> ApiResult<Applied> {
    Ok(Json(control.buckets.flush(&actor, &name).await?))
}

/// Replace a bucket's secret.
#[utoipa::path(
    post, path = "/buckets/{name}/secret",
    request_body = Rotation,
    responses((status = OK, body = BucketLogin))
)]
async fn rotate_secret(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Body(rotation): Body<Rotation>,
) -> ApiResult<BucketLogin> {
    Ok(Json(control.buckets.rotate_secret(&actor, &name, rotation).await?))
}

/// Revoke the old secret before its grace period ends.
#[utoipa::path(
    delete, path = "/buckets/{name}/old-secret",
    responses((status = OK, body = Applied))
)]
async fn revoke_old_secret(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
) -> ApiResult<Applied> {
    Ok(Json(control.buckets.end_grace(&actor, &name).await?))
}

/// Flush an application's buckets, across all tenants.
#[utoipa::path(post, path = "/applications/{name}/flush", responses((status = OK, body = Applied)))]
async fn flush_application(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
) -> ApiResult<Applied> {
    Ok(Json(control.buckets.flush_application(&actor, &name).await?))
}

/// List applications, with their tenants and totals.
#[utoipa::path(
    get, path = "/applications",
    params(PageRequest),
    responses((status = OK, body = Page<Application>))
)]
async fn list_applications(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Application>> {
    Ok(Json(control.applications.list(&actor, &page).await?))
}
