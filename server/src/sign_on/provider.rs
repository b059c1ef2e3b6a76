//! The calls on the provider. None is made at the start, so passwords work while it is down.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use memdeck_cli::link;
use memdeck_control::SsoIdentity;
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use openidconnect::{
    AsyncHttpClient, AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken,
    EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, IssuerUrl, OAuth2TokenResponse,
    PkceCodeChallenge, RedirectUrl, RequestTokenError, Scope, TokenResponse, TokenUrl,
    core::{CoreAuthenticationFlow, CoreClient, CoreJsonWebKeySet},
};
use reqwest::{Client, RequestBuilder, header, redirect};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::{Mutex, Semaphore};
use url::{Host, Url};

use super::{
    admission::{ADMITS_ANYONE, OidcRegistration},
    attempt::SignOnAttempt,
    claims::{ExpectedClaims, UserClaims},
};

const CALL_LIMIT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Sign-ons that wait for the provider at once. Anyone can begin one.
const MAX_UNDER_WAY: usize = 32;
const DISCOVERY_KEPT: Duration = Duration::from_mins(5);
const FAILURE_KEPT: Duration = Duration::from_secs(2);

type Discovered = Result<Arc<ProviderEndpoints>, Problem>;
/// It has the endpoints for authorization and for tokens.
type OidcClient =
    CoreClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointSet>;

pub struct OidcProvider {
    pub registration: OidcRegistration,
    http: Client,
    /// With the time until which it holds.
    discovered: Mutex<Option<(Instant, Discovered)>>,
    permits: Semaphore,
}

/// Only what is used. The library's own type refuses a provider over any field, and its discovery
/// refuses an issuer that differs by a slash at the end.
#[derive(Deserialize)]
struct ProviderEndpoints {
    issuer: IssuerUrl,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
}

impl OidcProvider {
    pub fn new(registration: OidcRegistration, authorities: Option<&Path>) -> Result<Self> {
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
            permits: Semaphore::new(MAX_UNDER_WAY),
        })
    }

    /// Where to send the browser, which the provider then sends on to `callback`.
    pub async fn begin(&self, attempt: &SignOnAttempt, callback: &str) -> Result<Url, Problem> {
        let client: OidcClient = self.client(&*self.discover().await?, callback)?;
        let scopes = self.registration.scopes.iter().flat_map(|scopes| scopes.split_whitespace());
        let (state, nonce) = (CsrfToken::new(attempt.state()), attempt.nonce());
        let (url, ..) = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce)
            .add_scopes(scopes.filter(|it| *it != "openid").map(|it| Scope::new(it.to_owned())))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&attempt.verifier()))
            .url();
        Ok(url)
    }

    /// Asks the provider whom it gave `code` to.
    pub async fn finish(
        &self,
        attempt: &SignOnAttempt,
        callback: &str,
        code: &Secret,
    ) -> Result<SsoIdentity, Problem> {
        let _permit = self.permits.try_acquire().map_err(|_| {
            Problem::new(ProblemKind::Throttled, "Too many sign-ons are under way. Try again.")
        })?;
        let OidcRegistration { client_id, groups_claim, domains, .. } = &self.registration;
        let found = self.discover().await?;
        let client: OidcClient = self.client(&found, callback)?;
        let exchange = client.exchange_code(AuthorizationCode::new(code.expose().to_owned()));
        let tokens = exchange.set_pkce_verifier(attempt.verifier()).request_async(self).await;
        let tokens = tokens.map_err(|error| match error {
            RequestTokenError::Request(problem) => problem,
            // The parser's own message could quote a token.
            _ => failure("gave tokens that cannot be read, or an ID token that lacks a claim"),
        })?;
        let id_token = tokens.id_token().ok_or_else(|| failure("gave no ID token"))?;
        // Read each time, so that a key which the provider has just changed needs no care.
        let keys = call("keys", self.http.get(endpoint(&found.jwks_uri)?)).await?;
        let (issuer, client_id) = (found.issuer.clone(), ClientId::new(client_id.clone()));
        let expected = ExpectedClaims { issuer, client_id, nonce: attempt.nonce() };
        let mut claims = UserClaims::verify(id_token, &keys, &expected)?;
        let access_token: &str = tokens.access_token().secret();
        let lacks_address = !domains.is_empty() && claims.text("email").is_none();
        if (claims.get(groups_claim).is_none() || claims.name().is_none() || lacks_address)
            && let Some(url) = &found.userinfo_endpoint
        {
            let asking = self.http.get(endpoint(url)?).bearer_auth(access_token);
            claims.complete_with(call("UserInfo", asking).await?)?;
        }
        Ok(SsoIdentity {
            issuer: found.issuer.to_string(),
            name: claims.name().unwrap_or(&claims.sub).to_owned(),
            grant: self.registration.admit(&claims, access_token),
            why_no_groups: self.registration.why_no_groups(&claims, access_token),
            subject: claims.sub,
        })
    }

    fn client(&self, found: &ProviderEndpoints, callback: &str) -> Result<OidcClient, Problem> {
        let OidcRegistration { client_id, client_secret, .. } = &self.registration;
        let callback = RedirectUrl::new(callback.to_owned())
            .map_err(|_| failure("cannot return to this address. Set --public-url"))?;
        let methods = &found.token_endpoint_auth_methods_supported;
        let takes = |method: &str| methods.iter().any(|it| it == method);
        let is_basic = takes("client_secret_basic") || !takes("client_secret_post");
        let (id, keys) = (ClientId::new(client_id.clone()), CoreJsonWebKeySet::default());
        let client = CoreClient::new(id, found.issuer.clone(), keys)
            .set_auth_uri(AuthUrl::from_url(endpoint(&found.authorization_endpoint)?))
            .set_token_uri(TokenUrl::from_url(endpoint(&found.token_endpoint)?))
            .set_auth_type(if is_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
            .set_redirect_uri(callback);
        Ok(match client_secret {
            Some(secret) => client.set_client_secret(ClientSecret::new(secret.expose().to_owned())),
            None => client,
        })
    }

    async fn discover(&self) -> Discovered {
        let mut kept = self.discovered.lock().await;
        if let Some((_, found)) = kept.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return found.clone();
        }
        let issuer = &self.registration.issuer;
        let asking = self.http.get(format!("{issuer}/.well-known/openid-configuration"));
        let found = call::<ProviderEndpoints>("discovery", asking).await.and_then(|found| {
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

/// The library redeems a code through our client, with its bounds.
impl<'c> AsyncHttpClient<'c> for OidcProvider {
    type Error = Problem;
    type Future = BoxFuture<'c, Result<HttpResponse, Problem>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        let (head, body) = request.into_parts();
        let request = self.http.post(head.uri.to_string()).headers(head.headers).body(body);
        Box::pin(async { fetch("token", request).await.map(HttpResponse::new) })
    }
}

/// Whether nobody on the way to `url` can read or change what is sent.
pub fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|host| match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(ip) => ip.is_loopback(),
        Host::Ipv6(ip) => ip.is_loopback(),
    })
}

fn endpoint(text: &str) -> Result<Url, Problem> {
    (Url::parse(text).ok().filter(is_private))
        .ok_or_else(|| failure("has an endpoint that is not an https URL"))
}

async fn call<T: DeserializeOwned>(what: &str, request: RequestBuilder) -> Result<T, Problem> {
    serde_json::from_slice(&fetch(what, request.header(header::ACCEPT, "application/json")).await?)
        .map_err(|_| failure(format!("gave an answer to the {what} request that cannot be read")))
}

/// Nothing of the answer is repeated but its status and error code, as it may hold tokens.
async fn fetch(what: &str, request: RequestBuilder) -> Result<Vec<u8>, Problem> {
    let unreachable =
        |error: reqwest::Error| failure(format!("cannot be reached: {}", link::root_cause(&error)));
    let mut response = request.send().await.map_err(unreachable)?;
    let body = (link::read(&mut response, MAX_ANSWER_BYTES).await.map_err(unreachable)?)
        .ok_or_else(|| failure(format!("gave too large an answer to the {what} request")))?;
    let status = response.status();
    if !status.is_success() {
        let refusal: Value = serde_json::from_slice(&body).unwrap_or_default();
        let code = error_code(refusal["error"].as_str().unwrap_or_default());
        return Err(failure(format!("answered the {what} request with {code} ({status})")));
    }
    Ok(body)
}

/// An error code of OAuth, such as `access_denied`. Any other text is not repeated.
pub fn error_code(text: &str) -> &str {
    let plain = text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if plain && (1..=40).contains(&text.len()) { text } else { "an error" }
}

/// The provider has failed, or is not set up as Memdeck was told.
fn failure(what: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Unavailable, format!("The sign-on provider {what}."))
}
