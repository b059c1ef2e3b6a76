//! Routes about Memdeck itself: its health, heartbeat, control servers and diagnostic report.

use axum::Json;
use memdeck_model::{
    consoles::ControlServer,
    page::{Page, PageRequest},
    system::{Heartbeat, HeartbeatChange, SystemHealth},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// Get Memdeck's own troubles, its workers and its heartbeat.
    #[route(get, "/system", OK)]
    async fn get_system() -> SystemHealth {
        control.system.health(&actor).await?
    }

    /// Set or change the URL that Memdeck calls for as long as it is ready.
    #[route(patch, "/system/heartbeat", OK)]
    async fn set_heartbeat(Body(change: HeartbeatChange)) -> Heartbeat {
        control.system.set_heartbeat(&actor, change).await?
    }

    /// Stop the heartbeat.
    #[route(delete, "/system/heartbeat", NO_CONTENT)]
    async fn remove_heartbeat() {
        control.system.remove_heartbeat(&actor).await?;
    }

    /// List the control servers on this database, and say which leads.
    #[route(get, "/consoles", OK)]
    async fn list_consoles(Query(page: PageRequest)) -> Page<ControlServer> {
        page.cut(control.system.consoles(&actor).await?, |console| console.gateway.clone())
    }

    /// Get a report to attach to a question or a bug report. It holds no secret, key or cached value.
    #[route(get, "/diagnostics", OK)]
    #[response(body = Object)]
    async fn get_diagnostics() {
        Json(control.system.diagnostic_report(&actor).await?)
    }
}
