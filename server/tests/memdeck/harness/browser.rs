//! A person's side of the console, without a real browser: logins, server functions and live feeds.

use memdeck_model::people::Role;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::{Value, json};

use super::{Memdeck, web_client};

pub const PASSWORD: &str = "a-chosen-password";

/// What a browser is to the console: a cookie, sent from the console's own origin.
#[derive(Clone)]
pub struct Browser {
    pub http: reqwest::Client,
    pub base: String,
    pub cookie: String,
}

/// An open live feed.
pub struct Feed(pub Response, Vec<u8>);

impl Feed {
    /// The next frame, or none at the end.
    pub async fn frame(&mut self) -> Option<Value> {
        loop {
            if let Some(end) = self.1.windows(2).position(|pair| pair == b"\n\n") {
                let event: Vec<u8> = self.1.drain(..end + 2).collect();
                let data = event.strip_prefix(b"data:").unwrap();
                return Some(serde_json::from_slice(data).unwrap());
            }
            self.1.extend(self.0.chunk().await.unwrap()?);
        }
    }

    /// Reads to the end. The client's time-out fails a feed that goes on.
    pub async fn last_frame(mut self) -> Value {
        let mut last = Value::Null;
        while let Some(frame) = self.frame().await {
            last = frame;
        }
        last
    }
}

impl Browser {
    pub fn new(memdeck: &Memdeck) -> Self {
        Self { http: web_client(None), base: memdeck.api.base.clone(), cookie: String::new() }
    }

    /// A new user, who has followed their link.
    pub async fn of(memdeck: &Memdeck, name: &str, role: Role, tenant: Option<&str>) -> Self {
        let user = json!({"name": name, "role": role, "tenant": tenant});
        let invitation = memdeck.api.post("/users", user).await.expect(201);
        Self::new(memdeck).join(&invitation, PASSWORD).await.unwrap()
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.base));
        request.header("origin", &self.base).header("cookie", &self.cookie)
    }

    pub async fn get(&self, path: &str) -> Response {
        self.request(Method::GET, path).send().await.unwrap()
    }

    /// A browser with the login that the form gives, or else the page that refuses it.
    async fn submit(&self, path: &str, form: String) -> Result<Self, String> {
        let request = self.request(Method::POST, path).body(form);
        let request = request.header("content-type", "application/x-www-form-urlencoded");
        let response = request.send().await.unwrap();
        match response.headers().get("set-cookie") {
            Some(cookie) => {
                let cookie = cookie.to_str().unwrap().split(';').next().unwrap().to_owned();
                Ok(Self { cookie, ..self.clone() })
            }
            None => Err(response.text().await.unwrap()),
        }
    }

    pub async fn join(&self, invitation: &Value, password: &str) -> Result<Self, String> {
        let code = invitation["code"].as_str().unwrap();
        self.submit("/join", format!("code={code}&password={password}&repeat={password}")).await
    }

    pub async fn log_in(&self, name: &str, password: &str) -> Result<Self, String> {
        self.submit("/login", format!("username={name}&password={password}")).await
    }

    pub async fn is_logged_in(&self) -> bool {
        self.get("/account").await.status() == 200
    }

    pub async fn post_action(&self, name: &str, body: String) -> Response {
        let request = self.request(Method::POST, &format!("/actions/{name}")).body(body);
        request.header("content-type", "application/json").send().await.unwrap()
    }

    /// A server function's answer, or the kind of its refusal.
    pub async fn call(&self, name: &str, arguments: &Value) -> Result<Value, String> {
        let response = self.post_action(name, arguments.to_string()).await;
        let status = response.status().as_u16();
        let answer: Value = response.json().await.unwrap();
        assert!(matches!(status, 200 | 401), "{name} was not understood: {answer}");
        match answer["kind"].as_str().or(answer["Err"]["kind"].as_str()) {
            Some(kind) => Err(kind.to_owned()),
            None => Ok(answer["Ok"].clone()),
        }
    }

    pub async fn feed(&self, path: &str) -> Feed {
        let place = path.replace('?', "%3F").replace('&', "%26");
        Feed(self.get(&format!("/live?place={place}")).await, Vec::new())
    }
}
