//! Routes for insight.

use memdeck_control::Control;
use utoipa_axum::router::OpenApiRouter;

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
}
