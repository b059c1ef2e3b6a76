//! Routes for the list of gateways, and for the calls that gateways make.

use axum::{Json, extract::DefaultBodyLimit, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    gateways::Gateway,
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    page::{Page, PageRequest},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusOnly};

/// Room for the counters of 100,000 bucket-seconds.
const MAX_REPORT_BYTES: usize = 32 * 1024 * 1024;

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_gateways))
        .routes(routes!(forget_gateway))
        .routes(routes!(follow))
        .routes(routes!(flush))
        .routes(routes!(sweep))
        .routes(routes!(fence))
        .routes(routes!(dump))
        .merge(
            OpenApiRouter::new()
                .routes(routes!(report))
                .layer(DefaultBodyLimit::max(MAX_REPORT_BYTES)),
        )
}

/// List gateways.
#[utoipa::path(
    get, path = "/gateways",
    params(PageRequest),
    responses((status = OK, body = Page<Gateway>))
)]
async fn list_gateways(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Gateway>> {
    Ok(Json(page.cut(control.gateways.list(&actor).await?, |gateway| gateway.id.clone())))
}

/// Forget a gateway that is out of contact.
#[utoipa::path(
    delete, path = "/gateways/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn forget_gateway(Auth(control, actor): Auth, Path(id): Path<String>) -> StatusOnly {
    control.gateways.forget(&actor, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// For gateways: acknowledge a snapshot, and wait up to a second for news.
#[utoipa::path(
    post, path = "/gateway/follow",
    request_body = Position,
    responses((status = OK, body = Update))
)]
async fn follow(Auth(control, actor): Auth, Body(position): Body<Position>) -> ApiResult<Update> {
    Ok(Json(control.gateways.follow(&actor, position).await?))
}

/// For gateways: pass on a client's `flush_all`.
#[utoipa::path(
    post, path = "/gateway/flush",
    request_body = FlushRequest,
    responses((status = NO_CONTENT))
)]
async fn flush(Auth(control, actor): Auth, Body(request): Body<FlushRequest>) -> StatusOnly {
    control.system.require_postgres()?;
    control.buckets.flush_for_gateway(&actor, request).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// For gateways: report counters. A repeated second is counted once.
#[utoipa::path(
    post, path = "/gateway/report",
    request_body = Report,
    responses((status = NO_CONTENT))
)]
async fn report(Auth(control, actor): Auth, Body(report): Body<Report>) -> StatusOnly {
    control.system.require_postgres()?;
    control.gateways.report(&actor, report).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// For gateways: call for an early sweep.
#[utoipa::path(
    post, path = "/gateway/sweep",
    request_body = SweepCall,
    responses((status = NO_CONTENT))
)]
async fn sweep(Auth(control, actor): Auth, Body(call): Body<SweepCall>) -> StatusOnly {
    control.gateways.call_for_sweep(&actor, &call)?;
    Ok(StatusCode::NO_CONTENT)
}

/// For gateways: fence writes in doubt, and nodes that hold up writes.
#[utoipa::path(
    post, path = "/gateway/fence",
    request_body = FenceRequest,
    responses((status = NO_CONTENT))
)]
async fn fence(Auth(control, actor): Auth, Body(request): Body<FenceRequest>) -> StatusOnly {
    control.gateways.fence(&actor, request).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// For gateways: list a bucket's keys, for a client's `stats cachedump`.
#[utoipa::path(
    post, path = "/gateway/dump",
    request_body = DumpRequest,
    responses((status = OK, body = Dump))
)]
async fn dump(Auth(control, actor): Auth, Body(request): Body<DumpRequest>) -> ApiResult<Dump> {
    control.system.require_postgres()?;
    Ok(Json(control.keys.dump_for_gateway(&actor, request).await?))
}
