//! The files for Grafana and Prometheus. They are the same everywhere, so they need no login.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};

pub async fn dashboard() -> Response {
    let text: &str = include_str!("../../../packaging/monitoring/grafana-dashboard.json");
    attachment("application/json", text)
}

pub async fn alert_rules() -> Response {
    let text: &str = include_str!("../../../packaging/monitoring/prometheus-rules.yml");
    attachment("application/yaml", text)
}

fn attachment(kind: &'static str, text: &'static str) -> Response {
    ([(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, "attachment")], text)
        .into_response()
}
