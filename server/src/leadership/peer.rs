//! Calls another console: for a client whose request is passed on, or for this control server itself.

use std::time::Duration;

use anyhow::{Result, ensure};
use axum::{
    body::{Body, Bytes},
    http::{self, HeaderMap, HeaderName, HeaderValue, StatusCode, request::Parts},
    response::Response,
};
use memdeck_control::ServerIdentity;
use reqwest::{Client, redirect};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{address::url_of, peer_tls::PeerIdentity};
use crate::{gateway::RemoteControl, http::OWN_CALL};

pub(super) const TERM_PATH: &str = "/console/term";
pub(super) const KEY_PATH: &str = "/console/key";
/// With the handshake, which a control server that is paused never finishes.
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// Below the other's own limit, so that no call is sent on a connection that it is closing.
const IDLE_LIMIT: Duration = Duration::from_secs(15);
const IDLE_CONNECTIONS: usize = 64;
const OWN_CALL_LIMIT: Duration = Duration::from_secs(3);
/// These describe one connection, not the message.
const HOP_HEADERS: [&str; 7] =
    ["connection", "expect", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"];
/// The posts that the gateways' and the agents' protocols let be sent twice.
const REPEATABLE_POSTS: [&str; 5] = [
    "/api/v1/agent/join",
    "/api/v1/agent/report",
    "/api/v1/gateway/follow",
    "/api/v1/gateway/poll",
    "/api/v1/gateway/report",
];
/// It is too frequent for a handshake each, and a gateway reports a gap after one in doubt.
const PUBLISH: &str = "/api/v1/gateway/publish";

/// A client of one run of another control server.
pub struct PeerClient {
    pub address: String,
    /// For this control server's gateway.
    pub gateway_api: RemoteControl,
    url: String,
    own: Client,
    pooled: Client,
    /// Has a new connection for each request, so a leader that is gone is found out before a
    /// write is sent to it.
    fresh: Client,
}

/// What became of a request that was passed on.
pub(super) enum ForwardOutcome {
    Answered(Response),
    /// It may be sent again, to whoever leads then.
    Unanswered,
    /// A write that may or may not have been made.
    Uncertain,
}

impl PeerClient {
    pub(super) fn to(peer: &ServerIdentity, identity: &PeerIdentity) -> Result<Self> {
        let tls = identity.client_of(peer)?;
        let client = |idle: usize, headers: HeaderMap| {
            Client::builder()
                .no_proxy()
                .redirect(redirect::Policy::none())
                .tls_backend_preconfigured(tls.clone())
                .connect_timeout(CONNECT_LIMIT)
                .pool_idle_timeout(IDLE_LIMIT)
                .pool_max_idle_per_host(idle)
                .default_headers(headers)
                .build()
        };
        let mark = (HeaderName::from_static(OWN_CALL), HeaderValue::from_static("1"));
        let (url, own) = (url_of(peer), client(IDLE_CONNECTIONS, HeaderMap::from_iter([mark]))?);
        Ok(Self {
            address: peer.address.clone(),
            gateway_api: RemoteControl::through(own.clone(), url.clone()),
            url,
            own,
            pooled: client(IDLE_CONNECTIONS, HeaderMap::new())?,
            fresh: client(0, HeaderMap::new())?,
        })
    }

    /// Asks for something that a control server tells only its like, and only while it leads.
    pub(super) async fn ask(&self, path: &str) -> Result<Bytes> {
        let request = self.own.get(format!("{}{path}", self.url)).timeout(OWN_CALL_LIMIT);
        let response = request.send().await.map_err(reqwest::Error::without_url)?;
        ensure!(response.status() == StatusCode::OK, "it answered {}", response.status());
        Ok(response.bytes().await?)
    }

    pub(super) async fn forward(
        &self,
        head: &Parts,
        body: Bytes,
        ended: &CancellationToken,
    ) -> ForwardOutcome {
        use ForwardOutcome::{Answered, Unanswered, Uncertain};
        let repeatable = head.method.is_safe() || REPEATABLE_POSTS.contains(&head.uri.path());
        let is_pooled = repeatable || head.uri.path() == PUBLISH;
        let client = if is_pooled { &self.pooled } else { &self.fresh };
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let mut headers = head.headers.clone();
        drop_hop_headers(&mut headers);
        let request = client.request(head.method.clone(), format!("{}{target}", self.url));
        let given_up = async {
            ended.cancelled().await;
            // By then a write has either failed to connect, or has been sent.
            sleep(if repeatable { Duration::ZERO } else { CONNECT_LIMIT }).await;
        };
        let sent = tokio::select! {
            biased;
            sent = request.headers(headers).body(body).send() => Some(sent),
            () = given_up => None,
        };
        match sent {
            Some(Ok(answer)) if answer.status() == StatusCode::MISDIRECTED_REQUEST => Unanswered,
            Some(Ok(answer)) => {
                let mut response = http::Response::<reqwest::Body>::from(answer).map(Body::new);
                drop_hop_headers(response.headers_mut());
                *response.version_mut() = head.version;
                Answered(response)
            }
            Some(Err(error)) if error.is_connect() || error.is_builder() => Unanswered,
            _ if repeatable => Unanswered,
            _ => Uncertain,
        }
    }
}

fn drop_hop_headers(headers: &mut HeaderMap) {
    for name in HOP_HEADERS {
        headers.remove(name);
    }
}
