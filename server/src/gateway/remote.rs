//! A control server at the other end of HTTP or HTTPS.

use std::path::Path;

use anyhow::Result;
use memdeck_cli::link;
use memdeck_gateway::{CallResult, ControlApi, read_update, write_report};
use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    names::Secret,
    problem::{Problem, ProblemKind},
};
use reqwest::{Client, RequestBuilder, StatusCode, header::CONTENT_TYPE};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::identity::StoredId;

pub struct RemoteControl {
    client: Client,
    /// Without a slash at the end.
    pub(super) url: String,
    /// Takes the place of the id that the gateway started with.
    id: Option<StoredId>,
}

/// The part of an RFC 9457 answer that is worth logging.
#[derive(Deserialize)]
struct ProblemDetail {
    detail: String,
}

impl RemoteControl {
    pub fn new(url: &str, token: &Secret, authorities: Option<&Path>) -> Result<Self> {
        let (client, url) = link::connect(url, token, authorities, "memdeck-gateway")?;
        Ok(Self::through(client, url))
    }

    /// For a `client` that proves by itself who is calling.
    pub fn through(client: Client, url: String) -> Self {
        Self { client, url, id: None }
    }

    pub fn calling_as(self, id: StoredId) -> Self {
        Self { id: Some(id), ..self }
    }

    fn sign(&self, gateway: &mut String) {
        if let Some(id) = &self.id {
            *gateway = id.get();
        }
    }

    async fn call(&self, name: &str, body: &impl Serialize) -> CallResult<Vec<u8>> {
        self.send(name, self.post(name).json(body)).await
    }

    fn post(&self, name: &str) -> RequestBuilder {
        self.client.post(format!("{}/api/v1/gateway/{name}", self.url))
    }

    async fn send(&self, name: &str, request: RequestBuilder) -> CallResult<Vec<u8>> {
        let unreachable = |error: reqwest::Error| {
            self.failure(&format!("cannot be reached: {}", link::root_cause(&error)))
        };
        let mut response = request.send().await.map_err(unreachable)?;
        let answer =
            link::read(&mut response, link::MAX_ANSWER_BYTES).await.map_err(unreachable)?;
        let answer = answer.ok_or_else(|| self.failure("sent an answer that is too large"))?;
        match response.status() {
            // A report is forgotten once it succeeds, so a web server's front page must not pass.
            StatusCode::OK if matches!(name, "follow" | "publish" | "poll" | "dump") => Ok(answer),
            StatusCode::NO_CONTENT => Ok(answer),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(self.failure(
                "refuses the token in MEMDECK_TOKEN. It needs the role gateway, and no bucket",
            )),
            status => Err(self.failure(&match serde_json::from_slice(&answer) {
                Ok(ProblemDetail { detail }) => {
                    let detail = detail.chars().filter(|c| !c.is_control()).take(300);
                    format!("answered {status}: {}", detail.collect::<String>())
                }
                Err(_) => format!("answered {status}"),
            })),
        }
    }

    async fn ask<T: DeserializeOwned>(&self, name: &str, body: &impl Serialize) -> CallResult<T> {
        serde_json::from_slice(&self.call(name, body).await?).map_err(|_| self.unreadable())
    }

    /// The parser's own message could quote a node's password from the snapshot.
    fn unreadable(&self) -> Problem {
        self.failure("sent an answer that this gateway cannot read")
    }

    fn failure(&self, what: &str) -> Problem {
        Problem::new(ProblemKind::Unavailable, format!("The control server at {} {what}", self.url))
    }
}

impl ControlApi for RemoteControl {
    async fn follow(&self, mut position: Position) -> CallResult<Update> {
        self.sign(&mut position.gateway.id);
        let update: Update =
            read_update(&self.call("follow", &position).await?).ok_or_else(|| self.unreadable())?;
        if let Some((id, new)) = self.id.as_ref().zip(update.new_id.as_deref()) {
            id.replace(new);
        }
        Ok(update)
    }

    async fn report(&self, mut report: Report) -> CallResult<()> {
        self.sign(&mut report.gateway);
        let request = self.post("report").header(CONTENT_TYPE, "application/json");
        self.send("report", request.body(write_report(&report)?)).await.map(drop)
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        self.call("flush", &request).await.map(drop)
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        self.call("sweep", &call).await.map(drop)
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        self.call("fence", &request).await.map(drop)
    }

    async fn dump(&self, request: DumpRequest) -> CallResult<Dump> {
        self.ask("dump", &request).await
    }

    async fn publish(&self, mut publication: Publication) -> CallResult<FeedTimestamp> {
        self.sign(&mut publication.gateway);
        self.ask("publish", &publication).await
    }

    async fn poll(&self, poll: FeedPoll) -> CallResult<FeedBatch> {
        self.ask("poll", &poll).await
    }
}
