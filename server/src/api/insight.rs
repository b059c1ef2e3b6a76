//! Routes for top keys, sizing and findings.

use axum::http::request::Parts;
use chrono::{DateTime, Utc};
use memdeck_model::{
    findings::Findings,
    insight::{Sizing, TopKeys, TopKeysQuery},
    names::NodeId,
    page::Page,
    problem::Problem,
    stats::{Range, Window},
};

use super::{
    first_cli::{knows_finding, readable},
    handler::{api_routes, first_given},
};

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct MomentQuery {
    /// A past time, for what was stored of it. By default now.
    to: Option<DateTime<Utc>>,
    /// Moves that time back: `90s`, `5m`, `6h` or `7d`.
    #[param(value_type = Option<String>, pattern = "^[1-9][0-9]*[smhd]$")]
    ago: Option<Range>,
}

impl MomentQuery {
    /// None for now. It refuses a stretch of time, which would otherwise get one moment's figures.
    fn at(&self, head: &Parts) -> Result<Option<DateTime<Utc>>, Problem> {
        if let Some(name) = first_given(head, &["range", "from"]) {
            let message =
                format!("These figures are of one moment. Give to or ago, and leave {name} out.");
            return Err(Problem::invalid(&name, message));
        }
        let window = Window { until: self.to, ..Window::default() };
        Ok(self.ago.map_or(window, |ago| window.earlier(ago, Utc::now())).until)
    }
}

api_routes! {
    fn routes(control, actor);

    /// A bucket's hottest, most missed or largest keys, over 30 seconds.
    #[route(get, "/buckets/{name}/top-keys", OK)]
    async fn bucket_top_keys(
        Path(name: String),
        Query(query: TopKeysQuery, time: MomentQuery),
        Head(head),
    ) -> TopKeys {
        control.insight.bucket_top_keys(&actor, &name, query, time.at(head)?).await?
    }

    /// The top keys of the traffic that gateways send to a node.
    #[route(get, "/nodes/{id}/top-keys", OK)]
    async fn node_top_keys(
        Path(id: NodeId),
        Query(query: TopKeysQuery, time: MomentQuery),
        Head(head),
    ) -> TopKeys {
        control.insight.node_top_keys(&actor, id, query, time.at(head)?).await?
    }

    /// The top keys of all of a cluster's buckets.
    #[route(get, "/clusters/{cluster}/top-keys", OK)]
    async fn cluster_top_keys(
        Path(cluster: String),
        Query(query: TopKeysQuery, time: MomentQuery),
        Head(head),
    ) -> TopKeys {
        control.insight.cluster_top_keys(&actor, &cluster, query, time.at(head)?).await?
    }

    /// A bucket's predicted hit ratio, from a quarter to four times its quota.
    #[route(get, "/buckets/{name}/sizing", OK)]
    async fn bucket_sizing(Path(name: String), Query(time: MomentQuery), Head(head)) -> Sizing {
        control.insight.bucket_sizing(&actor, &name, time.at(head)?).await?
    }

    /// What an operator should look at in a cluster, worst first.
    #[route(get, "/clusters/{cluster}/findings", OK)]
    async fn list_findings(Path(cluster: String), Query(time: MomentQuery), Head(head)) -> Findings {
        let Findings { items, next, at } = control.insight.findings(&actor, &cluster, time.at(head)?).await?;
        let Page { items, next } = readable(head, Page { items, next }, |it| knows_finding(it.kind));
        Findings { items, next, at }
    }
}
