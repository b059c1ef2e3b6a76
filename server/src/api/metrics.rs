//! Prometheus.

use axum::Router;
use memdeck_control::Control;

pub(super) fn router(_control: &Control) -> Router<Control> {
    Router::new()
}
