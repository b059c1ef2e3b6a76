//! Calls to the control server, and their answers as a person or a program wants them.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use memdeck_model::page::Page;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, Method, header::CONTENT_TYPE};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use crate::{
    failure::{CliError, Exit, Result},
    input, link, print,
};

/// A little over the control server's own limit.
const ANSWER_LIMIT: Duration = Duration::from_secs(70);
/// A million items.
const MAX_PAGES: usize = 1000;

#[derive(Args)]
#[command(next_help_heading = "Control server")]
pub(crate) struct ConnectionFlags {
    /// The control server's address, with any path prefix. The token comes from MEMDECK_TOKEN
    #[arg(long, global = true, env = "MEMDECK_CONSOLE", hide_env_values = true)]
    #[arg(value_name = "URL", default_value = "http://127.0.0.1:8080")]
    console: String,

    /// PEM certificates to trust for the control server, in place of the system's
    #[arg(long, global = true, env = "MEMDECK_CONSOLE_CA", value_name = "FILE")]
    console_ca: Option<PathBuf>,

    /// Print one JSON document, for programs
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Args)]
pub struct NoArguments {}

pub(crate) struct ApiSession {
    runtime: Runtime,
    client: Client,
    /// Without a slash at the end.
    pub url: String,
    pub json: bool,
}

/// An answer in the form of RFC 9457.
#[derive(Deserialize)]
struct ProblemBody {
    detail: String,
    field: Option<String>,
}

/// `text` as one part of a path, or one value of a query.
pub(crate) fn part(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// `path` with those of `fields` that are not null added to its query.
pub(crate) fn with_query(path: &str, fields: impl Serialize) -> String {
    let (mut path, fields) = (path.to_owned(), json!(fields));
    for (name, value) in fields.as_object().into_iter().flatten() {
        let text = match value {
            Value::Null => continue,
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        let separator: char = if path.contains('?') { '&' } else { '?' };
        path += &format!("{separator}{name}={}", part(&text));
    }
    path
}

pub(crate) fn typed<T: DeserializeOwned>(answer: &Value) -> Result<T> {
    T::deserialize(answer).map_err(|error| {
        Exit::Failed.because(format!(
            "cannot read the control server's answer ({error}). Is it older than this memdeck?"
        ))
    })
}

impl ApiSession {
    pub fn open(connection: ConnectionFlags) -> Result<Self> {
        let token = input::secret("MEMDECK_TOKEN")?.ok_or_else(|| {
            Exit::NotAllowed
                .because("set MEMDECK_TOKEN to a token from the console's API tokens page")
        })?;
        let ConnectionFlags { console, console_ca, json } = connection;
        let (client, url) = link::connect(&console, &token, console_ca.as_deref(), "memdeck")
            .map_err(|error| Exit::BadInput.because(format!("{error:#}")))?;
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Exit::Failed.because(error))?;
        Ok(Self { runtime, client, url, json })
    }

    /// The body of a successful answer.
    pub fn exchange(&self, method: Method, path: &str, body: Option<Vec<u8>>) -> Result<Vec<u8>> {
        let mut request = self.client.request(method, format!("{}/api/v1{path}", self.url));
        if let Some(body) = body {
            request = request.header(CONTENT_TYPE, "application/json").body(body);
        }
        let exchanged: reqwest::Result<_> = self.runtime.block_on(async {
            let mut response = request.timeout(ANSWER_LIMIT).send().await?;
            Ok((response.status(), link::read(&mut response, link::MAX_ANSWER_BYTES).await?))
        });
        let (status, answer) = exchanged.map_err(|error| {
            let cause: String = link::root_cause(&error);
            self.failure(Exit::Unavailable, &format!("cannot be reached: {cause}"))
        })?;
        let answer =
            answer.ok_or_else(|| self.failure(Exit::Failed, "sent an answer that is too large"))?;
        if status.is_success() {
            return Ok(answer);
        }
        let (exit, answered) = (Exit::of_status(status.as_u16()), format!("answered {status}"));
        Err(match serde_json::from_slice::<ProblemBody>(&answer) {
            Ok(ProblemBody { detail, field: Some(field) }) => exit.because(detail).about(field),
            Ok(ProblemBody { detail, field: None }) => exit.because(detail),
            Err(_) if exit == Exit::Unavailable => self.failure(exit, &answered),
            Err(_) => self.wrong_url(&answered),
        })
    }

    fn failure(&self, exit: Exit, what: &str) -> CliError {
        exit.because(format!("the control server at {} {what}", self.url))
    }

    fn wrong_url(&self, what: &str) -> CliError {
        self.failure(Exit::Failed, &format!("{what}. Check MEMDECK_CONSOLE, and any path prefix"))
    }

    /// An answer without a body is `{}`.
    pub fn call(&self, method: Method, path: &str, body: &Value) -> Result<Value> {
        let body = (!body.is_null()).then(|| body.to_string().into_bytes());
        match self.exchange(method, path, body)? {
            answer if answer.is_empty() => Ok(json!({})),
            answer => serde_json::from_slice(&answer).map_err(|_| self.wrong_url("sent no JSON")),
        }
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.call(Method::GET, path, &Value::Null)
    }

    pub fn post(&self, path: &str, body: impl Serialize) -> Result<Value> {
        self.call(Method::POST, path, &json!(body))
    }

    pub fn patch(&self, path: &str, body: impl Serialize) -> Result<Value> {
        self.call(Method::PATCH, path, &json!(body))
    }

    /// Deletes what is at `path`, and says that it is `done`.
    pub fn remove(&self, path: &str, done: &str) -> Result {
        self.done(&self.call(Method::DELETE, path, &Value::Null)?, done)
    }

    /// Makes a `POST` without a body, and says that it is `done`.
    pub fn trigger(&self, path: &str, done: &str) -> Result {
        self.done(&self.post(path, ())?, done)
    }

    /// The first `most` items of a list, across its pages.
    pub fn items(&self, path: &str, most: usize) -> Result<Vec<Value>> {
        let (mut items, mut cursor) = (Vec::<Value>::new(), None::<String>);
        for _ in 0..MAX_PAGES {
            let limit = Some(most - items.len()).filter(|left| *left < 1000);
            let page = self.get(&with_query(path, json!({"cursor": cursor, "limit": limit})))?;
            let page: Page<Value> = typed(&page)?;
            items.extend(page.items);
            items.truncate(most);
            cursor = page.next;
            if cursor.is_none() || items.len() == most {
                return Ok(items);
            }
        }
        Err(self.failure(Exit::Failed, "sent a list that does not end"))
    }

    pub fn all<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        self.items(path, usize::MAX)?.iter().map(typed).collect()
    }

    /// The item of `list` that has `text` as its name, or else as its id, and its path.
    pub fn find<T: DeserializeOwned>(
        &self,
        list: &str,
        noun: &str,
        text: &str,
    ) -> Result<(String, T)> {
        let items = self.items(list, usize::MAX)?;
        let with = |field: &str| items.iter().find(|item| print::value(&item[field]) == text);
        match with("name").or_else(|| with("id")) {
            Some(item) => Ok((format!("{list}/{}", item["id"]), typed(item)?)),
            None => Err(Exit::NotFound.because(format!("No {noun} has the name or id {text}."))),
        }
    }

    /// Prints a whole list as a table.
    pub fn list<T: DeserializeOwned, const N: usize>(
        &self,
        path: &str,
        columns: ([&str; N], impl Fn(T) -> [String; N]),
    ) -> Result {
        self.table(self.items(path, usize::MAX)?, columns)
    }

    pub fn table<T: DeserializeOwned, const N: usize>(
        &self,
        items: Vec<Value>,
        columns: ([&str; N], impl Fn(T) -> [String; N]),
    ) -> Result {
        if self.json {
            return print::json(&json!({"items": items}));
        }
        print::table(items.iter().map(typed).collect::<Result<Vec<T>>>()?, columns)
    }

    /// Prints `answer` as it is for a program, and with `describe` for a person.
    pub fn present<T: DeserializeOwned>(
        &self,
        answer: &Value,
        describe: impl FnOnce(T) -> Result,
    ) -> Result {
        if self.json { print::json(answer) } else { describe(typed(answer)?) }
    }

    /// Prints every field of what is at `path`.
    pub fn show(&self, path: &str) -> Result {
        self.fields(&self.get(path)?)
    }

    pub fn fields(&self, answer: &Value) -> Result {
        if self.json { print::json(answer) } else { print::fields(answer) }
    }

    /// Prints the CSV that is at `path`.
    pub fn csv(&self, path: &str) -> Result {
        if self.json {
            return Err(Exit::BadInput.because("Give --csv or --json, not both."));
        }
        print::relay(&self.exchange(Method::GET, path, None)?)
    }

    /// Says what was done.
    pub fn done(&self, answer: &Value, sentence: &str) -> Result {
        warn_of_gateways(answer);
        if self.json { print::json(answer) } else { print::line(sentence) }
    }

    /// Prints a secret alone on standard output, for `$(…)`, and what it is on standard error.
    pub fn reveal(&self, answer: &Value, sentence: &str, secret: &str) -> Result {
        if !self.json {
            print::note(sentence);
        }
        self.done(answer, secret)
    }
}

pub(crate) fn warn_of_gateways(answer: &Value) {
    for gateway in answer["gateways_out_of_contact"].as_array().into_iter().flatten() {
        let name = print::value(gateway);
        print::note(&format!(
            "The gateway {name} is out of contact, and does not know of this yet."
        ));
    }
}
