//! Serves the console: its pages, server functions and live feeds, behind a cookie login.

mod entry;
mod export;
mod feeds;
mod guard;
mod login;
mod monitoring;
mod pages;
mod sign_on;
mod state;

use std::sync::Arc;

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::header,
    middleware,
    routing::{get, post},
};
use memdeck_app::{live::DemoInfo, shell::document::FAVICON};
use memdeck_control::Control;

use self::state::{ConsoleState, StreamLimiter};
use crate::sign_on::OidcProvider;

/// The largest form or server function call. A node's CA certificates are the bulk of it.
const MAX_BODY_BYTES: usize = 256 << 10;

/// The console's routes. Its fallback answers every path that no other router has.
pub fn router(
    control: Control,
    demo: Option<DemoInfo>,
    sign_on: Option<Arc<OidcProvider>>,
) -> Router {
    // Rendering spawns tasks. This fails only if it has been done before.
    _ = any_spawner::Executor::init_tokio();

    let icon = [(header::CONTENT_TYPE, "image/svg+xml"), (header::CACHE_CONTROL, "max-age=86400")];
    Router::new()
        .route("/favicon.svg", get((icon, FAVICON)))
        .route("/login", get(entry::login_page).post(entry::log_in))
        .route("/setup", get(entry::setup_page).post(entry::set_up))
        .route("/join", get(entry::join_page).post(entry::join))
        .route("/sso/start", get(sign_on::start))
        .route("/sso/callback", get(sign_on::callback))
        .route("/logout", post(entry::log_out))
        .route("/events.csv", get(export::events))
        .route("/charts.csv", get(export::charts))
        .route("/usage.csv", get(export::usage))
        .route("/diagnostics.json", get(export::diagnostics))
        .route("/grafana-dashboard.json", get(monitoring::dashboard))
        .route("/prometheus-rules.yml", get(monitoring::alert_rules))
        .route("/live", get(feeds::feed))
        .route("/actions/{name}", post(pages::action))
        .fallback(get(pages::page))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn(guard::same_origin_only))
        .layer(middleware::map_response(guard::harden))
        .with_state(ConsoleState { control, demo, sign_on, streams: StreamLimiter::default() })
}
