//! The calls on the provider. None is made at the start, so passwords work while it is down.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use memdeck_cli::link;
use memdeck_control::SsoIdentity;
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use reqwest::{Client, RequestBuilder, header, redirect};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::{Mutex, Semaphore};
use url::{Url, form_urlencoded};

use super::{
    Attempt, Registration,
    admission::ADMITS_ANYONE,
    claims::{Claims, Expected},
    error_code, failure, is_loopback, is_private,
};

const CALL_LIMIT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Sign-ons that wait for the provider at once. Anyone can begin one.
const MAX_UNDER_WAY: usize = 32;
const DISCOVERY_KEPT: Duration = Duration::from_mins(5);
const FAILURE_KEPT: Duration = Duration::from_secs(2);

type Discovered = Result<Arc<Discovery>, Problem>;

pub struct Provider {
    pub registration: Registration,
    http: Client,
    /// With the time until which it holds.
    discovered: Mutex<Option<(Instant, Discovered)>>,
    places: Semaphore,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: Secret,
    access_token: Option<Secret>,
}

#[derive(Deserialize)]
struct Keys {
    keys: Vec<Value>,
}

impl Provider {
    pub fn new(registration: Registration, authorities: Option<&Path>) -> Result<Self> {
        if registration.would_admit_anyone() {
            tracing::warn!("{ADMITS_ANYONE}");
        }
        let issuer = Url::parse(&registration.issuer)?;
        let mut http = Client::builder().redirect(redirect::Policy::none()).timeout(CALL_LIMIT);
        if is_loopback(&issuer) {
            http = http.no_proxy();
        }
        if let Some(file) = authorities {
            http = http.tls_certs_only(link::read_certificates(file)?);
        } else if issuer.scheme() == "http" {
            http = http.tls_certs_only([]);
        }
        Ok(Self {
            registration,
            http: http.build().context("cannot set up HTTPS towards the sign-on provider")?,
            discovered: Mutex::default(),
            places: Semaphore::new(MAX_UNDER_WAY),
        })
    }

    /// Where to send the browser, which the provider then sends on to `callback`.
    pub async fn begin(&self, attempt: &Attempt, callback: &str) -> Result<Url, Problem> {
        let Registration { client_id, scopes, .. } = &self.registration;
        let mut url = endpoint(&self.discover().await?.authorization_endpoint)?;
        let scopes = scopes.iter().flat_map(|scopes| scopes.split_whitespace());
        let scopes: Vec<&str> =
            ["openid"].into_iter().chain(scopes.filter(|scope| *scope != "openid")).collect();
        (url.query_pairs_mut())
            .append_pair("response_type", "code")
            .append_pair("client_id", client_id)
            .append_pair("redirect_uri", callback)
            .append_pair("scope", &scopes.join(" "))
            .append_pair("state", &attempt.state())
            .append_pair("nonce", &attempt.nonce())
            .append_pair("code_challenge", &attempt.challenge())
            .append_pair("code_challenge_method", "S256");
        Ok(url)
    }

    /// Asks the provider whom it gave `code` to.
    pub async fn finish(
        &self,
        attempt: &Attempt,
        callback: &str,
        code: &Secret,
    ) -> Result<SsoIdentity, Problem> {
        let _place = self.places.try_acquire().map_err(|_| {
            Problem::new(ProblemKind::Throttled, "Too many sign-ons are under way. Try again.")
        })?;
        let Registration { client_id, groups_claim, domains, .. } = &self.registration;
        let found = self.discover().await?;
        let redeeming = self.redemption(&found, attempt, callback, code)?;
        let Tokens { id_token, access_token } = call("token", redeeming).await?;
        // Read each time, so that a key which the provider has just changed needs no care.
        let Keys { keys } = call("keys", self.http.get(endpoint(&found.jwks_uri)?)).await?;
        let expected = Expected { issuer: &found.issuer, client_id, nonce: &attempt.nonce() };
        let mut claims = Claims::verify(id_token.expose(), &keys, &expected)?;
        let access_token: Option<&str> = access_token.as_ref().map(Secret::expose);
        let lacks_address = !domains.is_empty() && claims.text("email").is_none();
        if (claims.get(groups_claim).is_none() || claims.name().is_none() || lacks_address)
            && let Some((url, token)) = found.userinfo_endpoint.as_ref().zip(access_token)
        {
            let asking = self.http.get(endpoint(url)?).bearer_auth(token);
            claims.complete_with(call("UserInfo", asking).await?)?;
        }
        Ok(SsoIdentity {
            issuer: found.issuer.clone(),
            name: claims.name().unwrap_or(&claims.sub).to_owned(),
            grant: self.registration.admit(&claims, access_token),
            why_no_groups: self.registration.why_no_groups(&claims, access_token),
            subject: claims.sub,
        })
    }

    fn redemption(
        &self,
        found: &Discovery,
        attempt: &Attempt,
        callback: &str,
        code: &Secret,
    ) -> Result<RequestBuilder, Problem> {
        let Registration { client_id, client_secret, .. } = &self.registration;
        let mut request = self.http.post(endpoint(&found.token_endpoint)?);
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "authorization_code")
            .append_pair("code", code.expose())
            .append_pair("redirect_uri", callback)
            .append_pair("code_verifier", &attempt.verifier());
        let methods = &found.token_endpoint_auth_methods_supported;
        let takes = |method: &str| methods.iter().any(|taken| taken == method);
        match client_secret {
            Some(secret) if takes("client_secret_basic") || !takes("client_secret_post") => {
                let [id, secret] = [client_id.as_str(), secret.expose()].map(|text| {
                    form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>()
                });
                request = request.basic_auth(id, Some(secret));
            }
            secret => {
                form.append_pair("client_id", client_id);
                form.extend_pairs(secret.iter().map(|secret| ("client_secret", secret.expose())));
            }
        }
        let request = request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        Ok(request.body(form.finish()))
    }

    async fn discover(&self) -> Discovered {
        let mut kept = self.discovered.lock().await;
        if let Some((_, found)) = kept.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return found.clone();
        }
        let issuer = &self.registration.issuer;
        let asking = self.http.get(format!("{issuer}/.well-known/openid-configuration"));
        let found = call::<Discovery>("discovery", asking).await.and_then(|found| {
            if found.issuer.trim_end_matches('/') != issuer {
                return Err(failure("names another issuer than the one in --sso-issuer"));
            }
            Ok(Arc::new(found))
        });
        let until = Instant::now() + if found.is_ok() { DISCOVERY_KEPT } else { FAILURE_KEPT };
        *kept = Some((until, found.clone()));
        found
    }
}

fn endpoint(text: &str) -> Result<Url, Problem> {
    (Url::parse(text).ok().filter(is_private))
        .ok_or_else(|| failure("has an endpoint that is not an https URL"))
}

/// Nothing of the answer is repeated but its status and error code, as it may hold tokens.
async fn call<T: DeserializeOwned>(what: &str, request: RequestBuilder) -> Result<T, Problem> {
    let unreachable =
        |error: reqwest::Error| failure(format!("cannot be reached: {}", link::root_cause(&error)));
    let request = request.header(header::ACCEPT, "application/json");
    let mut response = request.send().await.map_err(unreachable)?;
    let mut body: Vec<u8> = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
        if body.len() + chunk.len() > MAX_ANSWER_BYTES {
            return Err(failure(format!("gave too large an answer to the {what} request")));
        }
        body.extend_from_slice(&chunk);
    }
    let status = response.status();
    if !status.is_success() {
        let refusal: Value = serde_json::from_slice(&body).unwrap_or_default();
        let code = error_code(refusal["error"].as_str().unwrap_or_default());
        return Err(failure(format!("answered the {what} request with {code} ({status})")));
    }
    serde_json::from_slice(&body)
        .map_err(|_| failure(format!("gave an answer to the {what} request that cannot be read")))
}
