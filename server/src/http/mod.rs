//! The HTTP server: bounds on what a client may hold, the request log, and a graceful end.

mod edge;
mod errors;
mod tls;

use std::{
    net::SocketAddr,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Extension, Router,
    extract::{ConnectInfo, Request},
    http::StatusCode,
    middleware::{self, Next},
    response::Response,
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::Layer;
use tower_http::{
    CompressionLevel, catch_panic::CatchPanicLayer, compression::CompressionLayer,
    timeout::TimeoutLayer,
};

pub use self::{
    edge::{Edge, OWN_CALL, PublicUrl, host},
    errors::{ApiError, PROBLEM_JSON, ProblemDetails, refusal, status_of},
    tls::{HttpTransport, PEER_PROTOCOL, Tls},
};

/// Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 4096;
/// A request's line and headers together.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// How long a connection may stay idle, or take over a request's headers.
const HEAD_LIMIT: Duration = Duration::from_secs(30);
/// From a request's headers, through reading its body, to the start of the answer.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);
/// How long a client may leave an answer unread.
const STALL_LIMIT: Duration = Duration::from_secs(60);
/// How long requests in flight have to finish when Memdeck stops.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// Serves `routes` until `stop`, then lets requests in flight finish.
pub async fn serve(
    listener: TcpListener,
    tls: Tls,
    edge: Edge,
    routes: Router,
    stop: CancellationToken,
) {
    let (router, tls) = (guarded(routes, edge), Arc::new(tls));
    let (permits, connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), TaskTracker::new());
    let accepting = async {
        while let Ok(permit) = permits.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let serving =
                        serve_connection(stream, peer, tls.clone(), router.clone(), stop.clone());
                    connections.spawn(async move {
                        serving.await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    // Most likely no descriptor is free, and trying again at once would spin.
                    tracing::warn!(%error, "cannot accept a connection");
                    time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    };
    stop.run_until_cancelled(async { tokio::join!(accepting, tls.keep_current()) }).await;
    drop(listener);
    connections.close();
    if time::timeout(DRAIN_LIMIT, connections.wait()).await.is_err() {
        tracing::warn!(requests = connections.len(), "cutting off unfinished requests");
    }
}

/// Compresses what `routes` answer, and adds the assets, which are compressed already.
pub fn with_assets(routes: Router) -> Router {
    routes
        .layer(CompressionLayer::new().quality(CompressionLevel::Precise(2)))
        .merge(crate::assets::router())
        .with_state(())
}

fn guarded(routes: Router, edge: Edge) -> Router {
    routes
        .layer(TimeoutLayer::with_status_code(StatusCode::REQUEST_TIMEOUT, ANSWER_LIMIT))
        .layer(CatchPanicLayer::new())
        .layer(middleware::from_fn(errors::explain_failure))
        .layer(middleware::from_fn(log_request))
        .layer(middleware::from_fn_with_state(Arc::new(edge), edge::receive))
        // This builds each route's service once, not for every request.
        .with_state(())
}

async fn serve_connection(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Arc<Tls>,
    router: Router,
    stop: CancellationToken,
) {
    if let Err(error) = tune(&stream) {
        tracing::debug!(%peer, %error, "cannot set a connection's options");
    }
    let opening = stop.run_until_cancelled(time::timeout(HEAD_LIMIT, tls.open(stream)));
    let (stream, transport) = match opening.await {
        Some(Ok(Ok(opened))) => opened,
        Some(Ok(Err(error))) => return tracing::debug!(%peer, %error, "a handshake failed"),
        Some(Err(_)) | None => return,
    };
    let router = Extension(transport).layer(router);
    let service = TowerToHyperService::new(Extension(ConnectInfo(peer)).layer(router));
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_LIMIT)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service)
    );
    // A connection's errors are the client's doing, such as leaving early, and end only it.
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

fn tune(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(STALL_LIMIT))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL_LIMIT))
}

/// Logs the path but never the query or a header, which may hold a setup code or a token.
async fn log_request(request: Request, next: Next) -> Response {
    let (method, uri, start) = (request.method().clone(), request.uri().clone(), Instant::now());
    let response = next.run(request).await;
    let (status, ms) = (response.status().as_u16(), start.elapsed().as_millis());
    let path: String = uri.path().chars().take(200).collect();
    match status {
        500.. => tracing::warn!(%method, path, status, ms, "request failed"),
        400.. => tracing::info!(%method, path, status, ms, "request refused"),
        _ => tracing::debug!(%method, path, status, ms, "request served"),
    }
    response
}

#[cfg(test)]
mod tests {
    use axum::routing::get;

    use super::*;

    #[tokio::test]
    async fn a_panic_costs_one_request_and_stopping_lets_the_last_one_finish() {
        crate::lifecycle::prepare("off", crate::lifecycle::LogFormat::Text).unwrap();
        let stop = CancellationToken::new();
        let stopper = stop.clone();
        let stop_slowly = async move || {
            stopper.cancel();
            time::sleep(Duration::from_millis(50)).await;
            "finished"
        };
        let routes = Router::new()
            .route("/panic", get(async || -> StatusCode { panic!("on purpose") }))
            .route("/api/panic", get(async || -> StatusCode { panic!("on purpose") }))
            // The bare status that the time-out gives, without its minute.
            .route("/api/slow", get(async || StatusCode::REQUEST_TIMEOUT))
            .route("/stop", get(stop_slowly));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let leadership = crate::leadership::LeaderState::new("unused".into()).unwrap();
        let tls = Tls::new(leadership.identity.server(), None).unwrap();
        let server = tokio::spawn(serve(listener, tls, Edge::default(), routes, stop));
        let client = reqwest::Client::builder().no_proxy().build().unwrap();

        assert_eq!(client.get(format!("{url}/panic")).send().await.unwrap().status(), 500);
        for (path, status) in [("panic", 500_u16), ("slow", 408)] {
            let answer = client.get(format!("{url}/api/{path}")).send().await.unwrap();
            assert_eq!(answer.status(), status);
            assert_eq!(answer.headers()["content-type"], "application/problem+json");
            assert_eq!(answer.json::<serde_json::Value>().await.unwrap()["status"], status);
        }
        let last = client.get(format!("{url}/stop")).send().await.unwrap();
        assert_eq!(last.text().await.unwrap(), "finished");
        server.await.unwrap();
    }
}
