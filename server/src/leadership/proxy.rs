//! The leader proxy: takes each request to the leader, whether that is this control server or another.

use std::{io, sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, BodyDataStream, Bytes},
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::{StreamExt, stream};
use memdeck_model::agent_link::REPORT_PATH;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{
    peer::{ForwardOutcome, KEY_PATH, TERM_PATH},
    state::{CurrentLeader, LeaderLocation, LeaderState, LocalLeader},
};
use crate::http::{HttpTransport, OWN_CALL, refusal};

/// How long a request waits for a leader. A takeover takes half of it.
const TAKEOVER_WAIT: Duration = Duration::from_secs(12);
const RETRY: Duration = Duration::from_millis(100);
/// A request is held whole while it is passed on. The largest is a gateway's report.
const MAX_BODY_BYTES: usize = 32 << 20;
/// So much of each is not counted, or a few large uploads could keep out logins and gateways.
const FREE_BODY_BYTES: usize = 16 << 10;
/// The other bytes of all such requests together.
static BODY_BUDGET: Semaphore = Semaphore::const_new(4 * MAX_BODY_BYTES);

/// With its share of [`BODY_BUDGET`].
type HeldBody = (Bytes, Option<SemaphorePermit<'static>>);

#[derive(Clone)]
struct LeaderProxy {
    leadership: Arc<LeaderState>,
    stop: CancellationToken,
}

/// All of this control server's routes. `stop` ends the live feeds.
pub fn router(leadership: Arc<LeaderState>, stop: CancellationToken) -> Router {
    let routes = Router::new().route("/healthz", get(async || "ok\n"));
    routes.fallback(answer).with_state(LeaderProxy { leadership, stop })
}

async fn answer(State(proxy): State<LeaderProxy>, request: Request) -> Response {
    if request.uri().path().strip_prefix("/api/v1") != Some(REPORT_PATH) {
        return answer_at_leader(proxy, request).await;
    }
    // An agent's long poll would hold up a shutdown for seconds.
    let stop: CancellationToken = proxy.stop.clone();
    let answered = stop.run_until_cancelled(answer_at_leader(proxy, request)).await;
    answered.unwrap_or_else(|| {
        refusal(StatusCode::SERVICE_UNAVAILABLE, "This control server is stopping.")
    })
}

async fn answer_at_leader(proxy: LeaderProxy, request: Request) -> Response {
    if request.extensions().get::<HttpTransport>() == Some(&HttpTransport::Peer) {
        return proxy.answer_peer(request).await;
    }
    let deadline = Instant::now() + TAKEOVER_WAIT;
    let (head, mut body) = request.into_parts();
    let mut held: Option<HeldBody> = None;
    while let Ok(Some(leader)) = timeout_at(deadline, proxy.leadership.leader()).await {
        match &leader.location {
            LeaderLocation::Local(local) if proxy.may_answer(local) => {
                let body = held.map_or(body, |(bytes, _)| bytes.into());
                return proxy.bounded(local.serve(Request::from_parts(head, body)).await, &leader);
            }
            LeaderLocation::Local(_) => {}
            LeaderLocation::Remote(peer) => {
                if held.is_none() {
                    match hold(std::mem::take(&mut body)).await {
                        Ok(whole) => held = Some(whole),
                        Err((status, detail)) => return refusal(status, detail),
                    }
                }
                let bytes = held.as_ref().map(|(bytes, _)| bytes.clone()).unwrap_or_default();
                match peer.forward(&head, bytes, &leader.ended).await {
                    ForwardOutcome::Answered(response) => return proxy.bounded(response, &leader),
                    ForwardOutcome::Unanswered => {}
                    ForwardOutcome::Uncertain => {
                        let detail = "The leader was lost before it answered. See whether \
                                      the change was made before you try again.";
                        return refusal(StatusCode::SERVICE_UNAVAILABLE, detail);
                    }
                }
            }
        }
        if Instant::now() >= deadline {
            break;
        }
        sleep(RETRY).await;
    }
    let detail = "The leader cannot be reached, and no other has taken over yet. \
                  Cache traffic goes on.";
    refusal(StatusCode::SERVICE_UNAVAILABLE, detail)
}

impl LeaderProxy {
    /// A leader that wakes from a pause first learns whether it still leads, if Postgres can say.
    fn may_answer(&self, local: &LocalLeader) -> bool {
        local.term.is_sure() || self.leadership.is_cut_off()
    }

    /// Nothing is passed on twice: the control server that sent it looks for the leader again.
    async fn answer_peer(&self, mut request: Request) -> Response {
        let leader = self.leadership.leader.borrow().clone();
        let misdirected =
            || refusal(StatusCode::MISDIRECTED_REQUEST, "This control server does not lead.");
        let Some(leader) = leader else { return misdirected() };
        let local = match &leader.location {
            LeaderLocation::Local(local) if self.may_answer(local) => local,
            _ => return misdirected(),
        };
        if request.headers().contains_key(OWN_CALL) {
            match request.uri().path() {
                TERM_PATH => return local.term.number().to_string().into_response(),
                KEY_PATH => return self.key().await,
                _ => {}
            }
            let bearer = format!("Bearer {}", local.control.tokens.console_token().expose());
            if let Ok(bearer) = HeaderValue::try_from(bearer) {
                request.headers_mut().insert(header::AUTHORIZATION, bearer);
            }
        }
        self.bounded(local.serve(request).await, &leader)
    }

    async fn key(&self) -> Response {
        match tokio::fs::read(&self.leadership.key_file).await {
            Ok(key) => key.into_response(),
            Err(_) => refusal(StatusCode::INTERNAL_SERVER_ERROR, "The key file cannot be read."),
        }
    }

    /// Ends a live feed with the term, or when this control server stops. A download from a leader that
    /// is lost is broken off, so that it does not pass for whole.
    fn bounded(&self, response: Response, leader: &CurrentLeader) -> Response {
        let kind =
            response.headers().get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        let ended = leader.ended.clone();
        if kind.starts_with(b"text/event-stream") {
            let (ended, stop) = (ended.cancelled_owned(), self.stop.clone().cancelled_owned());
            return response.map(|body| {
                Body::from_stream(body.into_data_stream().take_until(ended).take_until(stop))
            });
        }
        if matches!(leader.location, LeaderLocation::Local(_)) {
            return response;
        }
        let next = |(mut chunks, ended): (BodyDataStream, CancellationToken)| async move {
            let chunk = tokio::select! {
                biased;
                chunk = chunks.next() => chunk?,
                () = ended.cancelled() => Err(axum::Error::new(io::Error::other("the leader was lost"))),
            };
            Some((chunk, (chunks, ended)))
        };
        response
            .map(|body| Body::from_stream(stream::unfold((body.into_data_stream(), ended), next)))
    }
}

/// Reads a body whole, so that it can be sent again.
async fn hold(body: Body) -> Result<HeldBody, (StatusCode, &'static str)> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::<u8>::new());
    let mut room: Option<SemaphorePermit<'static>> = None;
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| (StatusCode::BAD_REQUEST, "The body was cut short."))?;
        let length = bytes.len() + chunk.len();
        if length > MAX_BODY_BYTES {
            return Err((StatusCode::PAYLOAD_TOO_LARGE, "The body is too large."));
        }
        let charged = length.saturating_sub(FREE_BODY_BYTES).min(chunk.len());
        let permit = BODY_BUDGET.try_acquire_many(charged as u32).map_err(|_| {
            (StatusCode::SERVICE_UNAVAILABLE, "Too many large requests are under way. Try again.")
        })?;
        match &mut room {
            Some(taken) => taken.merge(permit),
            None => room = Some(permit),
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), room))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn large_bodies_share_a_budget_that_small_ones_do_not_need() {
        let status = async |bytes: usize| hold(vec![0; bytes].into()).await.err().map(|it| it.0);
        assert_eq!(status(MAX_BODY_BYTES + 1).await, Some(StatusCode::PAYLOAD_TOO_LARGE));
        let mut held = Vec::new();
        for bytes in [MAX_BODY_BYTES; 4].into_iter().chain([5 * FREE_BODY_BYTES]) {
            held.push(hold(vec![0; bytes].into()).await.unwrap());
        }
        assert_eq!(status(FREE_BODY_BYTES).await, None);
        assert_eq!(status(FREE_BODY_BYTES + 1).await, Some(StatusCode::SERVICE_UNAVAILABLE));
        held.pop();
        assert_eq!(status(FREE_BODY_BYTES + 1).await, None);
    }
}
