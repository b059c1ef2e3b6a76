//! Starting on a full disk: waits for room, and meanwhile tells every caller why.

use std::{future::pending, net::TcpListener, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use axum::{Router, extract::Request, http::StatusCode, response::IntoResponse, routing::get};
use memdeck_control::DataDisk;
use tokio::{task::spawn_blocking, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    cli::ServeArguments,
    http::{self, Tls, refusal},
    leadership::LeaderState,
};

const RETRY: Duration = Duration::from_secs(1);
const CAUSE: &str = "The disk of the data folder is full, and Postgres is not ready. Make room \
                     there, and Memdeck goes on by itself.";

/// Whether the private Postgres's disk is full, measured afresh. A full one gives up its reserve.
pub async fn is_full(disk: &Arc<DataDisk>) -> Result<bool> {
    let checked: Arc<DataDisk> = disk.clone();
    if let Err(error) = spawn_blocking(move || checked.check()).await? {
        tracing::warn!(%error, "cannot check the data folder's disk");
    }
    Ok(disk.holds_up_postgres())
}

/// Tries `start` again for as long as it fails on a full disk.
pub async fn retry<T>(disk: &Arc<DataDisk>, start: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut has_said = false;
    loop {
        // Room may be made between a failure and the look at the disk.
        let was_full: bool = is_full(disk).await?;
        match start().await {
            Err(error) if was_full || is_full(disk).await? => {
                if !std::mem::replace(&mut has_said, true) {
                    tracing::error!("{CAUSE} ({error:#})");
                }
                sleep(RETRY).await;
            }
            started => return started,
        }
    }
}

/// Runs `work`. If the disk is full, requests are answered with that until `work` is done.
pub async fn explaining<T>(
    disk: &DataDisk,
    listener: &TcpListener,
    leadership: &LeaderState,
    arguments: &ServeArguments,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    if !disk.holds_up_postgres() {
        return work.await;
    }
    let answer = async |request: Request| match request.uri().path().starts_with("/api/") {
        true => refusal(StatusCode::SERVICE_UNAVAILABLE, CAUSE),
        false => {
            let again = [("refresh", "3"), ("cache-control", "no-store")];
            (StatusCode::SERVICE_UNAVAILABLE, again, format!("{CAUSE}\n")).into_response()
        }
    };
    let routes = Router::new().route("/healthz", get(async || "ok\n")).fallback(answer);
    let listener = listener.try_clone().and_then(tokio::net::TcpListener::from_std);
    let listener = listener.context("cannot share the control server's port")?;
    let tls = Tls::new(leadership.identity.server(), arguments.web.https_files())?;
    // Ends the connections too, which would otherwise go on getting this answer.
    let done = CancellationToken::new();
    let _guard = done.clone().drop_guard();
    let serving = async {
        http::serve(listener, tls, arguments.web.edge(), routes, done).await;
        pending().await
    };
    tokio::select! {
        outcome = work => outcome,
        never = serving => never,
    }
}
