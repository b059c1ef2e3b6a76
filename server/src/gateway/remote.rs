//! A console at the other end of HTTP or HTTPS.

use std::{error::Error, fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use memdeck_gateway::{Console, ConsoleError};
use memdeck_model::{
    feed::{News, Poll, Publication, Stamp},
    link::{FlushRequest, Position, Report, SweepCall, Update},
    names::Secret,
};
use reqwest::{
    Certificate, Client, StatusCode, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue},
    redirect,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::lifecycle::VERSION;

/// Far above the snapshot of a hundred thousand buckets.
const MAX_ANSWER_BYTES: usize = 256 << 20;
const CONNECT_LIMIT: Duration = Duration::from_secs(3);
/// Below the console's own limit, so that no call is sent on a connection that it is closing.
const IDLE_LIMIT: Duration = Duration::from_secs(15);

pub struct RemoteConsole {
    client: Client,
    /// Without a slash at the end.
    url: String,
}

/// The part of an RFC 9457 answer that is worth logging.
#[derive(Deserialize)]
struct Refusal {
    detail: String,
}

impl RemoteConsole {
    pub fn new(url: &str, token: &Secret, authorities: Option<&Path>) -> Result<Self> {
        let url = (Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https")))
            .context("--console must be a URL such as https://memdeck.example.com")?;
        ensure!(
            url.username().is_empty() && url.password().is_none(),
            "leave the login out of --console. The token goes in MEMDECK_TOKEN"
        );
        ensure!(
            url.query().is_none() && url.fragment().is_none(),
            "--console must end before any ? or #"
        );
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", token.expose().trim()))
            .context("MEMDECK_TOKEN holds characters that no token has")?;
        bearer.set_sensitive(true);

        // The token goes to the console that was named and nowhere else: no proxy, no redirect.
        let mut client = Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .default_headers(HeaderMap::from_iter([(AUTHORIZATION, bearer)]))
            .user_agent(format!("memdeck-gateway/{VERSION}"))
            .connect_timeout(CONNECT_LIMIT)
            .pool_idle_timeout(IDLE_LIMIT);
        if let Some(file) = authorities {
            ensure!(url.scheme() == "https", "--console-ca needs an https URL in --console");
            client = client.tls_certs_only(read_certificates(file)?);
        } else if url.scheme() == "http" {
            // A bare container has no system certificates to load, and needs none.
            client = client.tls_certs_only([]);
        }
        let client = client.build().context("cannot set up HTTPS towards the console")?;
        Ok(Self { client, url: url.as_str().trim_end_matches('/').to_owned() })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    async fn call(&self, name: &str, body: &impl Serialize) -> Result<Vec<u8>, ConsoleError> {
        let unreachable = |error: reqwest::Error| {
            let cause = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
            let cause = cause.last().map(ToString::to_string).unwrap_or_default();
            self.failure(&format!("cannot be reached: {cause}"))
        };
        let request = self.client.post(format!("{}/api/v1/gateway/{name}", self.url)).json(body);
        let mut response = request.send().await.map_err(unreachable)?;
        let mut answer = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if answer.len() + chunk.len() > MAX_ANSWER_BYTES {
                return Err(self.failure("sent an answer that is too large"));
            }
            answer.extend_from_slice(&chunk);
        }
        match (response.status(), serde_json::from_slice::<Refusal>(&answer)) {
            // A report is forgotten once it succeeds, so a web server's front page must not pass.
            (StatusCode::OK, _) if matches!(name, "follow" | "publish" | "poll") => Ok(answer),
            (StatusCode::NO_CONTENT, _) => Ok(answer),
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => {
                Err(self.failure("refuses the token in MEMDECK_TOKEN. Is it a gateway token?"))
            }
            (status, Ok(Refusal { detail })) => {
                let detail: String = detail.chars().filter(|c| !c.is_control()).take(300).collect();
                Err(self.failure(&format!("answered {status}: {detail}")))
            }
            (status, Err(_)) => Err(self.failure(&format!("answered {status}"))),
        }
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        name: &str,
        body: &impl Serialize,
    ) -> Result<T, ConsoleError> {
        // The parser's own message could quote a node's password from the snapshot.
        serde_json::from_slice(&self.call(name, body).await?)
            .map_err(|_| self.failure("sent an answer that this gateway cannot read"))
    }

    fn failure(&self, what: &str) -> ConsoleError {
        ConsoleError(format!("The console at {} {what}", self.url))
    }
}

impl Console for RemoteConsole {
    async fn follow(&self, position: Position) -> Result<Update, ConsoleError> {
        self.ask("follow", &position).await
    }

    async fn report(&self, report: Report) -> Result<(), ConsoleError> {
        self.call("report", &report).await.map(drop)
    }

    async fn flush(&self, request: FlushRequest) -> Result<(), ConsoleError> {
        self.call("flush", &request).await.map(drop)
    }

    async fn sweep(&self, call: SweepCall) -> Result<(), ConsoleError> {
        self.call("sweep", &call).await.map(drop)
    }

    async fn publish(&self, publication: Publication) -> Result<Stamp, ConsoleError> {
        self.ask("publish", &publication).await
    }

    async fn poll(&self, poll: Poll) -> Result<News, ConsoleError> {
        self.ask("poll", &poll).await
    }
}

fn read_certificates(file: &Path) -> Result<Vec<Certificate>> {
    let pem = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    (Certificate::from_pem_bundle(&pem).ok().filter(|certificates| !certificates.is_empty()))
        .with_context(|| format!("{} holds no PEM certificate", file.display()))
}
