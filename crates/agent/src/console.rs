//! The way to the control server.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
};

use anyhow::Result;
use memdeck_cli::link;
use memdeck_local::source_address;
use memdeck_model::names::Secret;
use reqwest::{Client, Url, header::CONTENT_TYPE};

/// Far above an assignment of the most processes.
pub const MAX_ANSWER_BYTES: usize = 1 << 20;

pub struct ConsoleAnswer {
    pub status: u16,
    pub body: Vec<u8>,
}

/// A control server, over HTTP or in this process. An error is the cause, in a few words.
pub trait ConsoleLink {
    /// Posts JSON to `path`, which is under `/api/v1`.
    fn post(
        &self,
        path: &'static str,
        bearer: &Secret,
        body: Vec<u8>,
    ) -> impl Future<Output = Result<ConsoleAnswer, String>>;

    /// None if the operator has given none.
    fn join_token(&self) -> impl Future<Output = Result<Option<Secret>, String>>;

    /// The address of this host from which the control server is reached.
    fn local_address(&self) -> impl Future<Output = Result<IpAddr, String>>;
}

pub struct HttpConsole {
    client: Client,
    /// Without a slash at the end.
    url: String,
    token: Option<Secret>,
}

impl HttpConsole {
    pub fn new(url: &str, token: Option<Secret>, authorities: Option<&Path>) -> Result<Self> {
        // Each call names its own bearer, but this checks the token's characters.
        let bearer: Secret = token.clone().unwrap_or_default();
        let (client, url) = link::connect(url, &bearer, authorities, "memdeck-agent")?;
        Ok(Self { client, url, token })
    }

    pub fn url(&self) -> &str {
        &self.url
    }
}

impl ConsoleLink for HttpConsole {
    async fn post(
        &self,
        path: &'static str,
        bearer: &Secret,
        body: Vec<u8>,
    ) -> Result<ConsoleAnswer, String> {
        let cause = |error: reqwest::Error| link::root_cause(&error);
        let request = self.client.post(format!("{}/api/v1{path}", self.url));
        let request = request.bearer_auth(bearer.expose().trim());
        let request = request.header(CONTENT_TYPE, "application/json").body(body);
        let mut response = request.send().await.map_err(cause)?;
        let body = link::read(&mut response, MAX_ANSWER_BYTES).await.map_err(cause)?;
        let body: Vec<u8> = body.ok_or("its answer is too large")?;
        Ok(ConsoleAnswer { status: response.status().as_u16(), body })
    }

    async fn join_token(&self) -> Result<Option<Secret>, String> {
        Ok(self.token.clone())
    }

    async fn local_address(&self) -> Result<IpAddr, String> {
        let url = Url::parse(&self.url).map_err(|error| error.to_string())?;
        let route = move || {
            let mut addresses: Vec<SocketAddr> = url.socket_addrs(|| None)?;
            addresses.sort_by_key(SocketAddr::is_ipv6);
            let source = addresses.into_iter().find_map(source_address);
            source.ok_or_else(|| std::io::Error::other("there is no route to it"))
        };
        let found = tokio::task::spawn_blocking(route).await.map_err(|error| error.to_string())?;
        found.map_err(|error| error.to_string())
    }
}
