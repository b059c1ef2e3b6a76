//! How the engine's calls reach the control server, and what their failures are called.

use std::time::Duration;

use memdeck_gateway::{HttpCallFailure, HttpControl};
use memdeck_model::problem::{Problem, ProblemKind};
use reqwest::{Client, RequestBuilder, Url, redirect::Policy};
use rustls::ClientConfig;

use crate::{Error, Result, settings::RoutingSettings};

/// Below the control server's own limit, so that no call is sent on a connection that it is closing.
const IDLE_LIMIT: Duration = Duration::from_secs(15);

pub struct TokenControl {
    client: Client,
    url: String,
    token: String,
}

impl TokenControl {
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
}

impl HttpControl for TokenControl {
    /// Far above one bucket's snapshot, whose slot maps are most of it.
    const MAX_ANSWER_BYTES: usize = 32 << 20;

    fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("{}{path}", self.url)).bearer_auth(&self.token)
    }

    /// The kind `Invalid` means that trying again will not help.
    fn describe(&self, failure: HttpCallFailure) -> Problem {
        use HttpCallFailure::{Status, TooLarge, Unreachable, Unreadable};
        let is_final: bool = match &failure {
            Unreachable(cause) => cause.contains("invalid peer certificate"),
            Status(status, _) => matches!(status.as_u16(), 401 | 403 | 422),
            TooLarge | Unreadable => false,
        };
        let what: String = match failure {
            Unreachable(cause) => format!("cannot be reached: {cause}"),
            TooLarge => "sent an answer that is too large".to_owned(),
            Unreadable => "sent an answer that this client cannot read".to_owned(),
            Status(status, detail) => format!("answered {status}. {}", detail.unwrap_or_default()),
        };
        let kind = if is_final { ProblemKind::Invalid } else { ProblemKind::Unavailable };
        Problem::new(kind, format!("the control server {}", what.trim_end()))
    }
}
