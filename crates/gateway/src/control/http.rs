//! The calls to a control server over HTTP or HTTPS, for a gateway and a routing client alike.

use std::{error::Error, iter};

use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    problem::Problem,
};
use reqwest::{RequestBuilder, StatusCode, header::CONTENT_TYPE};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::server::{CallResult, ControlApi, read_update, write_report};

/// What differs between those who call over HTTP. It makes a [`ControlApi`].
pub trait HttpControl: Send + Sync + 'static {
    const MAX_ANSWER_BYTES: usize;

    /// A request for `path` at the control server, which proves who is calling.
    fn post(&self, path: &str) -> RequestBuilder;

    fn describe(&self, failure: HttpCallFailure) -> Problem;

    /// May put another id in place of the one that the gateway started with.
    fn sign(&self, _gateway: &mut String) {}

    /// The control server has given it an id of its own.
    fn take_id(&self, _id: &str) {}
}

pub enum HttpCallFailure {
    /// With the innermost cause, which is the one that helps.
    Unreachable(String),
    TooLarge,
    /// The parser's own message could quote a node's password from the snapshot.
    Unreadable,
    /// With the sentence of an RFC 9457 answer, if it is one.
    Status(StatusCode, Option<String>),
}

/// Only the `expected` status passes. A report is forgotten once it succeeds, so a web server's
/// front page must not.
async fn exchange(
    request: RequestBuilder,
    expected: StatusCode,
    max_bytes: usize,
) -> Result<Vec<u8>, HttpCallFailure> {
    let unreachable = |error: reqwest::Error| {
        let causes = iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        HttpCallFailure::Unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
    };
    let (mut response, mut answer) = (request.send().await.map_err(unreachable)?, Vec::new());
    while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
        if answer.len() + chunk.len() > max_bytes {
            return Err(HttpCallFailure::TooLarge);
        }
        answer.extend_from_slice(&chunk);
    }
    if response.status() == expected {
        return Ok(answer);
    }
    let problem: Value = serde_json::from_slice(&answer).unwrap_or_default();
    let printable = |text: &str| text.chars().filter(|c| !c.is_control()).take(300).collect();
    Err(HttpCallFailure::Status(response.status(), problem["detail"].as_str().map(printable)))
}

async fn call<C: HttpControl>(
    control: &C,
    name: &str,
    add_body: impl FnOnce(RequestBuilder) -> RequestBuilder,
    expected: StatusCode,
) -> CallResult<Vec<u8>> {
    let request: RequestBuilder = add_body(control.post(&format!("/api/v1/gateway/{name}")));
    exchange(request, expected, C::MAX_ANSWER_BYTES).await.map_err(|it| control.describe(it))
}

async fn tell(control: &impl HttpControl, name: &str, body: &impl Serialize) -> CallResult<()> {
    call(control, name, |it| it.json(body), StatusCode::NO_CONTENT).await.map(drop)
}

async fn ask<T: DeserializeOwned>(
    control: &impl HttpControl,
    name: &str,
    body: &impl Serialize,
) -> CallResult<T> {
    let answer: Vec<u8> = call(control, name, |it| it.json(body), StatusCode::OK).await?;
    serde_json::from_slice(&answer).map_err(|_| control.describe(HttpCallFailure::Unreadable))
}

impl<C: HttpControl> ControlApi for C {
    async fn follow(&self, mut position: Position) -> CallResult<Update> {
        self.sign(&mut position.gateway.id);
        let answer: Vec<u8> = call(self, "follow", |it| it.json(&position), StatusCode::OK).await?;
        let update: Update =
            read_update(&answer).ok_or_else(|| self.describe(HttpCallFailure::Unreadable))?;
        if let Some(id) = &update.new_id {
            self.take_id(id);
        }
        Ok(update)
    }

    async fn report(&self, mut report: Report) -> CallResult<()> {
        self.sign(&mut report.gateway);
        let json: Vec<u8> = write_report(&report)?;
        let add_body = |it: RequestBuilder| it.header(CONTENT_TYPE, "application/json").body(json);
        call(self, "report", add_body, StatusCode::NO_CONTENT).await.map(drop)
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        tell(self, "flush", &request).await
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        tell(self, "sweep", &call).await
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        tell(self, "fence", &request).await
    }

    async fn dump(&self, request: DumpRequest) -> CallResult<Dump> {
        ask(self, "dump", &request).await
    }

    async fn publish(&self, mut publication: Publication) -> CallResult<FeedTimestamp> {
        self.sign(&mut publication.gateway);
        ask(self, "publish", &publication).await
    }

    async fn poll(&self, poll: FeedPoll) -> CallResult<FeedBatch> {
        ask(self, "poll", &poll).await
    }
}
