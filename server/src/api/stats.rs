//! Routes for measured traffic.

use axum::{
    Json,
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use chrono::{DateTime, Utc};
use memdeck_control::{Actor, Control};
use memdeck_model::{
    cached::CachedNames,
    host_history::HostSeries,
    names::{HostId, NodeId},
    page::{MAX_PAGE_SIZE, Page},
    problem::Problem,
    stats::{Range, RemovedNode, Series, Subject, Window},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// A cluster's traffic: the sum of its nodes'.
    #[route(get, "/clusters/{cluster}/stats", OK)]
    #[response(content((Series = "application/json"), (String = "text/csv")))]
    async fn cluster_stats(Path(cluster: String), Query(period: PeriodQuery, query: FormatQuery)) {
        query.answer(&control, &actor, period.window()?, Subject::Cluster(cluster)).await?
    }

    /// A node's traffic, also from the times that its address was a node before. It may be removed.
    #[route(get, "/nodes/{id}/stats", OK)]
    #[response(content((Series = "application/json"), (String = "text/csv")))]
    async fn node_stats(Path(id: NodeId), Query(period: PeriodQuery, query: FormatQuery)) {
        query.answer(&control, &actor, period.window()?, Subject::Node(id)).await?
    }

    /// A host's memory, swap, CPU and network, and the resident size of each memcached on it.
    #[route(get, "/hosts/{id}/stats", OK)]
    #[response(content((HostSeries = "application/json"), (String = "text/csv")))]
    async fn host_stats(Path(id: HostId), Query(period: PeriodQuery, query: FormatQuery)) {
        let (window, analytics) = (period.window()?, &control.analytics);
        match query.format {
            StatsFormat::Json => Json(analytics.host_series(&actor, id, window).await?).into_response(),
            StatsFormat::Csv => as_csv(analytics.export_host(&actor, id, window).await?),
        }
    }

    /// The nodes that were removed from a cluster: the last at each address, the newest 1,000.
    #[route(get, "/clusters/{cluster}/removed-nodes", OK)]
    async fn list_removed_nodes(Path(cluster: String)) -> Page<RemovedNode> {
        let items = control.analytics.removed_nodes(&actor, &cluster, MAX_PAGE_SIZE).await?;
        Page { items, next: None }
    }

    /// A bucket's traffic through all gateways.
    #[route(get, "/buckets/{name}/stats", OK)]
    #[response(content((Series = "application/json"), (String = "text/csv")))]
    async fn bucket_stats(Path(name: String), Query(period: PeriodQuery, query: FormatQuery)) {
        query.answer(&control, &actor, period.window()?, Subject::Bucket(name)).await?
    }

    /// A tenant's traffic: the sum of its buckets'.
    #[route(get, "/tenants/{name}/stats", OK)]
    #[response(content((Series = "application/json"), (String = "text/csv")))]
    async fn tenant_stats(Path(name: String), Query(period: PeriodQuery, query: FormatQuery)) {
        query.answer(&control, &actor, period.window()?, Subject::Tenant(name)).await?
    }

    /// An application's traffic: the sum of those of its buckets that the caller sees.
    #[route(get, "/applications/{name}/stats", OK)]
    #[response(content((Series = "application/json"), (String = "text/csv")))]
    async fn application_stats(Path(name: String), Query(period: PeriodQuery, query: FormatQuery)) {
        query.answer(&control, &actor, period.window()?, Subject::Application(name)).await?
    }

    /// The hits, misses and load time of each name that a bucket's applications cache.
    #[route(get, "/buckets/{name}/cached-names", OK)]
    async fn cached_names(Path(name: String), Query(query: NamesQuery)) -> CachedNames {
        control.analytics.cached_names(&actor, &name, query.range).await?
    }
}

#[derive(Default, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum StatsFormat {
    #[default]
    Json,
    Csv,
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct PeriodQuery {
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
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct FormatQuery {
    /// `json`, the default, or `csv`.
    #[serde(default)]
    #[param(value_type = Option<String>, pattern = "^(json|csv)$")]
    pub(super) format: StatsFormat,
}

impl PeriodQuery {
    pub(super) fn window(&self) -> Result<Window, Problem> {
        let now = Utc::now();
        let window = match (self.from, self.range) {
            (Some(_), Some(_)) => Err("Give either from or range.".to_owned()),
            (Some(from), None) => Window::between(from, self.to.unwrap_or(now)),
            (None, range) => Ok(Window { until: self.to, ..range.unwrap_or_default().into() }),
        };
        let window = window.map_err(|message| Problem::invalid("from", message))?;
        Ok(self.ago.map_or(window, |ago| window.earlier(ago, now)))
    }
}

impl FormatQuery {
    async fn answer(
        &self,
        control: &Control,
        actor: &Actor,
        window: Window,
        of: Subject,
    ) -> Result<Response, Problem> {
        let analytics = &control.analytics;
        Ok(match self.format {
            StatsFormat::Json => Json(analytics.stats(actor, &of, window).await?).into_response(),
            StatsFormat::Csv => as_csv(analytics.export_stats(actor, &of, window).await?),
        })
    }
}

pub(super) fn as_csv(text: String) -> Response {
    ([(CONTENT_TYPE, "text/csv; charset=utf-8")], text).into_response()
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct NamesQuery {
    /// How far back: `5m`, `6h` or `7d`. By default `5m`. Counts are kept for 90 days.
    #[serde(default)]
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    range: Range,
}
