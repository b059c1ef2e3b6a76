//! A control server at the other end of HTTP or HTTPS.

use std::path::Path;

use anyhow::Result;
use memdeck_cli::link;
use memdeck_gateway::{HttpCallFailure, HttpControl};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use reqwest::{Client, RequestBuilder, StatusCode};

use super::identity::StoredId;

pub struct RemoteControl {
    client: Client,
    /// Without a slash at the end.
    pub(super) url: String,
    /// Takes the place of the id that the gateway started with.
    id: Option<StoredId>,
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
}

impl HttpControl for RemoteControl {
    const MAX_ANSWER_BYTES: usize = link::MAX_ANSWER_BYTES;

    fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("{}{path}", self.url))
    }

    fn describe(&self, failure: HttpCallFailure) -> Problem {
        use HttpCallFailure::{Status, TooLarge, Unreachable, Unreadable};
        let what: &str = match failure {
            Unreachable(cause) => &format!("cannot be reached: {cause}"),
            TooLarge => "sent an answer that is too large",
            Unreadable | Status(StatusCode::NO_CONTENT, _) => {
                "sent an answer that this gateway cannot read"
            }
            Status(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => {
                "refuses the token in MEMDECK_TOKEN. It needs the role gateway, and no bucket"
            }
            Status(status, Some(detail)) => &format!("answered {status}: {detail}"),
            Status(status, None) => &format!("answered {status}"),
        };
        Problem::new(ProblemKind::Unavailable, format!("The control server at {} {what}", self.url))
    }

    fn sign(&self, gateway: &mut String) {
        if let Some(id) = &self.id {
            *gateway = id.get();
        }
    }

    fn take_id(&self, new: &str) {
        if let Some(id) = &self.id {
            id.replace(new);
        }
    }
}
