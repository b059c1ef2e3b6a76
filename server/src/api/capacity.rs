//! Routes for planning: clusters' trends, and what tenants used.

use axum::{Json, http::header::CONTENT_DISPOSITION};
use memdeck_model::capacity::{ClusterOutlook, MonthlyUsage};

use super::{
    handler::{api_routes, refuse_history},
    stats::{FormatQuery, StatsFormat, as_csv},
};

api_routes! {
    fn routes(control, actor);

    /// When a cluster will be full, and what one node more or fewer would do to its buckets.
    #[route(get, "/clusters/{cluster}/capacity", OK)]
    async fn cluster_capacity(Path(cluster: String), Head(head)) -> ClusterOutlook {
        refuse_history(head)?;
        control.capacity.cluster_outlook(&actor, &cluster).await?
    }

    /// What each tenant used in a calendar month: memory-hours, operations and bytes.
    #[route(get, "/tenant-usage", OK)]
    #[response(content((MonthlyUsage = "application/json"), (String = "text/csv")))]
    async fn tenant_usage(Query(period: MonthQuery, query: FormatQuery)) {
        let (month, capacity) = (period.month.as_deref(), &control.capacity);
        match query.format {
            StatsFormat::Json => Json(capacity.usage(&actor, month).await?).into_response(),
            StatsFormat::Csv => {
                let (name, text) = capacity.export_usage(&actor, month).await?;
                let name = format!("attachment; filename=\"memdeck-{name}\"");
                ([(CONTENT_DISPOSITION, name)], as_csv(text)).into_response()
            }
        }
    }
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct MonthQuery {
    /// Such as `2026-12`, in UTC. By default the present one.
    #[param(pattern = "^[0-9]{4}-[0-9]{2}$")]
    month: Option<String>,
}
