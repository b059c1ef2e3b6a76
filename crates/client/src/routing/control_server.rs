//! The engine's calls to the control server, over HTTP or HTTPS.

use std::{error::Error as _, time::Duration};

use memdeck_gateway::{CallResult, ControlApi};
use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    problem::{Problem, ProblemKind},
};
use reqwest::{Client, StatusCode, Url, redirect::Policy};
use rustls::ClientConfig;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{Error, Result, settings::RoutingSettings};

/// Far above one bucket's snapshot, whose slot maps are most of it.
const MAX_ANSWER_BYTES: usize = 32 << 20;
/// Below the control server's own limit, so that no call is sent on a connection that it is closing.
const IDLE_LIMIT: Duration = Duration::from_secs(15);

pub struct HttpControl {
    client: Client,
    url: String,
    token: String,
}

fn unavailable(what: &str) -> Problem {
    Problem::new(ProblemKind::Unavailable, format!("the control server {what}"))
}

fn unreachable(error: reqwest::Error) -> Problem {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    let cause: String = causes.last().map_or_else(|| error.to_string(), ToString::to_string);
    let kind = match cause.contains("invalid peer certificate") {
        true => ProblemKind::Invalid,
        false => ProblemKind::Unavailable,
    };
    Problem::new(kind, format!("the control server cannot be reached: {cause}"))
}

/// With the sentence of an RFC 9457 answer, if it is one.
fn refusal(status: StatusCode, answer: &[u8]) -> Problem {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
    let detail = answer["detail"].as_str().unwrap_or_default().chars();
    let detail: String = detail.filter(|c| !c.is_control()).take(300).collect();
    let kind = match status.as_u16() {
        401 | 403 | 422 => ProblemKind::Invalid,
        _ => ProblemKind::Unavailable,
    };
    Problem::new(kind, format!("the control server answered {status}. {detail}").trim_end())
}

impl HttpControl {
    /// A problem of the kind `Invalid` from any call means that trying again will not help.
    pub fn new(settings: &RoutingSettings, tls: ClientConfig) -> Result<Self> {
        let (url, token) = (settings.console.clone(), settings.token.clone());
        Url::parse(&url).map_err(|it| Error::Setup(format!("the cache's URL is not one: {it}")))?;
        // The token goes to the control server that was named and nowhere else.
        let direct = Client::builder().no_proxy().redirect(Policy::none());
        let client = (direct.tls_backend_preconfigured(tls).pool_idle_timeout(IDLE_LIMIT))
            .user_agent(concat!("memdeck-client/", env!("CARGO_PKG_VERSION")))
            .build()
            .map_err(|cause| Error::Setup(format!("cannot set up HTTP: {cause}")))?;
        Ok(Self { client, url, token })
    }

    /// Only the `expected` status passes, and not a web server's front page.
    async fn post(
        &self,
        name: &str,
        body: &impl Serialize,
        expected: StatusCode,
    ) -> CallResult<Vec<u8>> {
        let request = self.client.post(format!("{}/api/v1/gateway/{name}", self.url));
        let sent = request.bearer_auth(&self.token).json(body).send();
        let (mut response, mut answer) = (sent.await.map_err(unreachable)?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            answer.extend_from_slice(&chunk);
            if answer.len() > MAX_ANSWER_BYTES {
                return Err(unavailable("sent an answer that is too large"));
            }
        }
        let status: StatusCode = response.status();
        if status == expected { Ok(answer) } else { Err(refusal(status, &answer)) }
    }

    async fn tell(&self, name: &str, body: &impl Serialize) -> CallResult<()> {
        self.post(name, body, StatusCode::NO_CONTENT).await.map(drop)
    }

    async fn ask<T: DeserializeOwned>(&self, name: &str, body: &impl Serialize) -> CallResult<T> {
        // The parser's own message could quote a node's password from the snapshot.
        serde_json::from_slice(&self.post(name, body, StatusCode::OK).await?)
            .map_err(|_| unavailable("sent an answer that this client cannot read"))
    }
}

impl ControlApi for HttpControl {
    async fn follow(&self, position: Position) -> CallResult<Update> {
        self.ask("follow", &position).await
    }

    async fn report(&self, report: Report) -> CallResult<()> {
        self.tell("report", &report).await
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        self.tell("flush", &request).await
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        self.tell("sweep", &call).await
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        self.tell("fence", &request).await
    }

    async fn dump(&self, request: DumpRequest) -> CallResult<Dump> {
        self.ask("dump", &request).await
    }

    async fn publish(&self, publication: Publication) -> CallResult<FeedTimestamp> {
        self.ask("publish", &publication).await
    }

    async fn poll(&self, poll: FeedPoll) -> CallResult<FeedBatch> {
        self.ask("poll", &poll).await
    }
}
