//! Closes a report each second, and sends the reports until the control server has them.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_gateway_core::{
    messages::{ReportBacklog, ReportBuilder},
    routing::Routes,
};
use memdeck_model::link::Report;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{calls::ControlCalls, server::ControlApi};
use crate::io_choice::backend_name;

const CALL_LIMIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);
/// How long the last reports may delay a stop.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// Reports until `served` is cancelled, and then what is left.
pub async fn send_reports(
    control: &impl ControlApi,
    gateway: &str,
    calls: &ControlCalls,
    routes: &watch::Receiver<Arc<Routes>>,
    served: &CancellationToken,
) {
    let (backlog, run) = (watch::Sender::<ReportBacklog>::default(), rand::random());
    let read = async {
        let mut builder = ReportBuilder::new(Instant::now(), Utc::now());
        let mut is_last: bool = false;
        while !is_last {
            is_last =
                served.run_until_cancelled(sleep(builder.time_left(Utc::now()))).await.is_none();
            let routes = Arc::clone(&routes.borrow());
            let mut second =
                builder.close_second(&calls.shared, &routes, Instant::now(), Utc::now());
            second.load.failures = Some(calls.restarts.figures());
            calls.status.note_second(&mut second, &routes);
            second.load.io = Some(backend_name(calls.uses_io_uring.load(Relaxed)).to_owned());
            backlog.send_modify(|backlog| backlog.add(second));
        }
    };
    // False if a call fails.
    let send_all = || async {
        loop {
            let seconds = backlog.borrow().oldest();
            let Some(newest) = seconds.last().map(|second| second.sequence) else { return true };
            let report = Report { gateway: gateway.to_owned(), run, sent_at: Utc::now(), seconds };
            if !matches!(timeout(CALL_LIMIT, control.report(report)).await, Ok(Ok(()))) {
                return false;
            }
            backlog.send_modify(|backlog| backlog.forget_up_to(newest));
        }
    };
    let send = async {
        let mut backlog = backlog.subscribe();
        while backlog.wait_for(|backlog| backlog.seconds_waiting() > 0).await.is_ok() {
            if !send_all().await {
                sleep(RETRY).await;
            }
        }
    };
    tokio::select! {
        () = read => {}
        () = send => {}
    }
    if timeout(STOP_LIMIT, send_all()).await != Ok(true) {
        let seconds = backlog.borrow().seconds_waiting();
        tracing::warn!(
            seconds,
            "The gateway stops with counters that the control server has not taken"
        );
    }
}
