//! The admin port: health, readiness and metrics over HTTP. It runs beside the calls to the control
//! server, so neither a busy worker nor an absent control server delays it.

mod metrics;

use std::{
    collections::VecDeque,
    convert::Infallible,
    future::ready,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use hyper::{
    Method, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use memdeck_gateway_core::{lock, routing::Routes};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use self::metrics::LocalMetrics;
use crate::{acceptor::ACCEPT_PAUSE, pool::WorkerPool};

/// One more closes the oldest, so that silent connections cannot keep a health check out.
const MAX_CONNECTIONS: usize = 64;
/// For a connection's one request and its answer.
const CONNECTION_LIMIT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// How long open connections may delay a stop.
const STOP_LIMIT: Duration = Duration::from_millis(500);
const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone)]
pub struct AdminServer {
    pub pool: Arc<WorkerPool>,
    /// Those that are in force.
    pub routes: watch::Receiver<Arc<Routes>>,
}

impl AdminServer {
    pub async fn serve(&self, listener: &TcpListener, until: &CancellationToken) {
        let mut open: VecDeque<AbortOnDropHandle<()>> = VecDeque::new();
        while let Some(accepted) = until.run_until_cancelled(listener.accept()).await {
            let Ok((stream, _)) = accepted else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            open.retain(|task| !task.is_finished());
            if open.len() >= MAX_CONNECTIONS {
                open.pop_front();
            }
            open.push_back(AbortOnDropHandle::new(tokio::spawn(self.clone().serve_one(stream))));
        }
        timeout(STOP_LIMIT, join_all(open)).await.ok();
    }

    async fn serve_one(self, stream: TcpStream) {
        let service = service_fn(|request| {
            ready(Ok::<_, Infallible>(self.answer(request.method(), request.uri().path())))
        });
        let mut http = http1::Builder::new();
        // A connection that is kept could go on asking a process that another has replaced.
        http.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST_BYTES);
        timeout(CONNECTION_LIMIT, http.serve_connection(TokioIo::new(stream), service)).await.ok();
    }

    fn answer(&self, method: &Method, path: &str) -> Response<String> {
        let line = |status: StatusCode, text: &str| respond(status, TEXT, format!("{text}\n"));
        match path {
            _ if ![Method::GET, Method::HEAD].contains(method) => {
                let mut response = line(StatusCode::METHOD_NOT_ALLOWED, "Use GET.");
                response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
                response
            }
            "/healthz" => line(StatusCode::OK, "ok"),
            "/readyz" => match self.why_unready() {
                None => line(StatusCode::OK, "ready"),
                Some(reason) => line(StatusCode::SERVICE_UNAVAILABLE, reason),
            },
            "/metrics" => {
                let (routes, is_ready) =
                    (Arc::clone(&self.routes.borrow()), self.why_unready().is_none());
                match LocalMetrics::read(&self.pool.calls, &routes, is_ready).into_text() {
                    Ok(text) => respond(StatusCode::OK, PROMETHEUS_TEXT, text),
                    Err(_) => line(StatusCode::INTERNAL_SERVER_ERROR, "The metrics have failed."),
                }
            }
            _ => line(StatusCode::NOT_FOUND, "This port serves /healthz, /readyz and /metrics."),
        }
    }

    fn why_unready(&self) -> Option<&'static str> {
        let (status, settings) = (&self.pool.calls.status, &self.pool.calls.shared.settings);
        let contact: Option<Instant> = lock(&status.last_call).contact;
        let has_lapsed = |limit: Duration| contact.is_none_or(|at| at.elapsed() >= limit);
        if lock(&status.load).draining || self.pool.stopping.is_cancelled() {
            Some("The gateway is draining.")
        } else if !self.routes.borrow().is_known() {
            Some("The gateway has no snapshot yet.")
        } else if settings.stop_after.is_some_and(has_lapsed) {
            Some("The gateway has been out of contact for longer than --stop-after-seconds.")
        } else if !self.pool.has_live_worker() {
            Some("The gateway's threads are restarting.")
        } else {
            None
        }
    }
}

fn respond(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
