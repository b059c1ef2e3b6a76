//! A client of the REST API.

use serde_json::{Value, json};

use super::{PATIENCE, Unwrapped, eventually, merged, until};

#[derive(Clone)]
pub struct Api {
    /// The console's address, without a path.
    pub base: String,
    token: Option<String>,
    pub http: reqwest::Client,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub content_type: String,
    /// Null if it is not JSON.
    pub body: Value,
}

impl Reply {
    /// The body, if the status is `status`.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }

    /// Asserts a refusal that blames `field` and holds `words`, and gives its message.
    #[track_caller]
    pub fn refused(self, status: u16, field: &str, words: &str) -> String {
        assert_eq!(self.content_type, "application/problem+json", "{self:?}");
        let problem = self.expect(status);
        let detail = problem["detail"].as_str().unwrap();
        assert_eq!(problem["field"].as_str().unwrap_or_default(), field, "{detail}");
        assert!(detail.contains(words), "{detail}");
        detail.to_owned()
    }
}

fn builder(authority: Option<&str>) -> reqwest::ClientBuilder {
    let _ = memdeck_dial::crypto_provider().install_default();
    let roots = authority.map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
    reqwest::Client::builder().no_proxy().tls_certs_only(roots).timeout(PATIENCE)
}

/// A client that follows no redirect, and trusts `authority` alone.
pub fn web_client(authority: Option<&str>) -> reqwest::Client {
    builder(authority).redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

impl Api {
    pub fn new(base: &str, token: Option<&str>) -> Self {
        // A test that blocks for long would find its idle connection closed.
        let http = builder(None).pool_max_idle_per_host(0).build().unwrap();
        Self { base: base.to_owned(), token: token.map(str::to_owned), http }
    }

    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(str::to_owned), ..self.clone() }
    }

    /// None if the console cannot be reached.
    pub async fn try_send(&self, method: &str, path: &str, body: Option<String>) -> Option<Reply> {
        let mut request =
            self.http.request(method.parse().unwrap(), format!("{}/api/v1{path}", self.base));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        if let Some(body) = body {
            request = request.header("content-type", "application/json").body(body);
        }
        let response = request.send().await.ok()?;
        let content_type =
            response.headers().get("content-type").map(|value| value.to_str().unwrap().to_owned());
        Some(Reply {
            status: response.status().as_u16(),
            content_type: content_type.unwrap_or_default(),
            body: response.json().await.unwrap_or_default(),
        })
    }

    pub async fn send(&self, method: &str, path: &str, body: Option<String>) -> Reply {
        self.try_send(method, path, body).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, None).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, Some(body.to_string())).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Reply {
        self.send("PATCH", path, Some(body.to_string())).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, None).await
    }

    /// Makes a call that must be answered with `status`, and gives the answer.
    async fn succeed(&self, method: &str, path: &str, body: Value, status: u16) -> Value {
        let reply = self.send(method, path, Some(body.to_string())).await;
        assert_eq!(reply.status, status, "{method} {path} {body}: {}", reply.body);
        reply.body
    }

    pub async fn create(&self, path: &str, body: Value) -> Value {
        self.succeed("POST", path, body, 201).await
    }

    /// Begins work that goes on after the answer.
    pub async fn begin(&self, path: &str, body: Value) -> Value {
        self.succeed("POST", path, body, 202).await
    }

    pub async fn change(&self, path: &str, body: Value) -> Value {
        self.succeed("PATCH", path, body, 200).await
    }

    /// Creates a bucket of 8 MB with the given `fields`, and gives its secret.
    pub async fn create_login(&self, fields: Value) -> String {
        let created = self.create("/buckets", merged(json!({"quota_mb": 8}), fields)).await;
        created["secret"].text().to_owned()
    }

    pub async fn create_token(&self, name: &str, role: &str) -> String {
        self.create("/tokens", json!({"name": name, "role": role})).await["token"].text().to_owned()
    }

    /// Reads `path` until it passes `is`.
    pub async fn read_until(&self, path: &str, what: &str, is: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || Some(self.read(path).await).filter(&is)).await
    }

    /// Reads the list at `path` until it passes `is`.
    pub async fn items_until(&self, path: &str, what: &str, is: impl Fn(&[Value]) -> bool) {
        until(what, async || is(&self.items(path).await)).await;
    }

    /// Waits for an item of the list at `path` that passes `is`, and gives the first.
    pub async fn await_item(&self, path: &str, what: &str, is: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || self.items(path).await.into_iter().find(&is)).await
    }

    /// The body of a `GET` that must succeed.
    pub async fn read(&self, path: &str) -> Value {
        self.get(path).await.expect(200)
    }

    /// The items of a list's first page.
    pub async fn items(&self, path: &str) -> Vec<Value> {
        self.read(path).await["items"].as_array().unwrap().clone()
    }

    /// A `GET` whose answer is a file.
    pub async fn download(&self, path: &str) -> reqwest::Response {
        let request = self.http.get(format!("{}/api/v1{path}", self.base));
        request.bearer_auth(self.token.as_ref().unwrap()).send().await.unwrap()
    }

    /// The status and the text of a path outside the API, without a token.
    pub async fn fetch(&self, path: &str) -> (u16, String) {
        let answer = self.http.get(format!("{}{path}", self.base)).send().await.unwrap();
        (answer.status().as_u16(), answer.text().await.unwrap())
    }

    pub async fn status_of(&self, path: &str) -> u16 {
        self.fetch(path).await.0
    }

    /// Waits until a console leads and its Postgres answers.
    pub async fn await_ready(&self) {
        until("it is ready", async || self.status_of("/readyz").await == 200).await;
    }
}
