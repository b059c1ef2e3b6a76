//! Routes for measured traffic.

use axum::{
    Json,
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use chrono::{DateTime, Utc};
use memdeck_control::Control;
use memdeck_model::{
    names::NodeId,
    page::{MAX_PAGE_SIZE, Page},
    problem::Problem,
    stats::{Range, RemovedNode, Series, Subject, Window},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Path, Query};
use crate::http::ApiError;

type StatsResult = Result<Response, ApiError>;

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(cluster_stats))
        .routes(routes!(node_stats))
        .routes(routes!(list_removed_nodes))
        .routes(routes!(bucket_stats))
        .routes(routes!(tenant_stats))
        .routes(routes!(application_stats))
}

/// A cluster's traffic: the sum of its nodes'.
#[utoipa::path(
    get, path = "/clusters/{cluster}/stats",
    params(StatsQuery),
    responses((status = OK, content((Series = "application/json"), (String = "text/csv"))))
)]
async fn cluster_stats(
    call: Auth,
    Path(cluster): Path<String>,
    Query(query): Query<StatsQuery>,
) -> StatsResult {
    query.answer(call, Subject::Cluster(cluster)).await
}

/// A node's traffic, also from the times that its address was a node before. It may be removed.
#[utoipa::path(
    get, path = "/nodes/{id}/stats",
    params(StatsQuery),
    responses((status = OK, content((Series = "application/json"), (String = "text/csv"))))
)]
async fn node_stats(
    call: Auth,
    Path(id): Path<NodeId>,
    Query(query): Query<StatsQuery>,
) -> StatsResult {
    query.answer(call, Subject::Node(id)).await
}

/// The nodes that were removed from a cluster: the last at each address, the newest 1,000.
#[utoipa::path(
    get, path = "/clusters/{cluster}/removed-nodes",
    responses((status = OK, body = Page<RemovedNode>))
)]
async fn list_removed_nodes(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
) -> ApiResult<Page<RemovedNode>> {
    let items = control.analytics.removed_nodes(&actor, &cluster, MAX_PAGE_SIZE).await?;
    Ok(Json(Page { items, next: None }))
}

/// A bucket's traffic through all gateways.
#[utoipa::path(
    get, path = "/buckets/{name}/stats",
    params(StatsQuery),
    responses((status = OK, content((Series = "application/json"), (String = "text/csv"))))
)]
async fn bucket_stats(
    call: Auth,
    Path(name): Path<String>,
    Query(query): Query<StatsQuery>,
) -> StatsResult {
    query.answer(call, Subject::Bucket(name)).await
}

/// A tenant's traffic: the sum of its buckets'.
#[utoipa::path(
    get, path = "/tenants/{name}/stats",
    params(StatsQuery),
    responses((status = OK, content((Series = "application/json"), (String = "text/csv"))))
)]
async fn tenant_stats(
    call: Auth,
    Path(name): Path<String>,
    Query(query): Query<StatsQuery>,
) -> StatsResult {
    query.answer(call, Subject::Tenant(name)).await
}

/// An application's traffic: the sum of those of its buckets that the caller sees.
#[utoipa::path(
    get, path = "/applications/{name}/stats",
    params(StatsQuery),
    responses((status = OK, content((Series = "application/json"), (String = "text/csv"))))
)]
async fn application_stats(
    call: Auth,
    Path(name): Path<String>,
    Query(query): Query<StatsQuery>,
) -> StatsResult {
    query.answer(call, Subject::Application(name)).await
}

#[derive(Default, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum StatsFormat {
    #[default]
    Json,
    Csv,
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct StatsQuery {
    /// How far back: `90s`, `5m`, `6h` or `7d`. By default `5m`.
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    range: Option<Range>,
    /// The start, in place of `range`.
    from: Option<DateTime<Utc>>,
    /// The end. By default now.
    to: Option<DateTime<Utc>>,
    /// Moves all of it back, to compare with: `1d` for yesterday, `7d` for last week.
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    ago: Option<Range>,
    /// `json`, the default, or `csv`.
    #[serde(default)]
    #[param(value_type = Option<String>, pattern = "^(json|csv)$")]
    format: StatsFormat,
}

impl StatsQuery {
    fn window(&self) -> Result<Window, Problem> {
        let now = Utc::now();
        let window = match (self.from, self.range) {
            (Some(_), Some(_)) => Err("Give either from or range.".to_owned()),
            (Some(from), None) => Window::between(from, self.to.unwrap_or(now)),
            (None, range) => Ok(Window { until: self.to, ..range.unwrap_or_default().into() }),
        };
        let window = window.map_err(|message| Problem::invalid("from", message))?;
        Ok(self.ago.map_or(window, |ago| window.earlier(ago, now)))
    }

    async fn answer(&self, Auth(control, actor): Auth, subject: Subject) -> StatsResult {
        let window = self.window()?;
        Ok(match self.format {
            StatsFormat::Json => {
                Json(control.analytics.stats(&actor, &subject, window).await?).into_response()
            }
            StatsFormat::Csv => {
                let csv = control.analytics.export_stats(&actor, &subject, window).await?;
                ([(CONTENT_TYPE, "text/csv; charset=utf-8")], csv).into_response()
            }
        })
    }
}
