//! Sends a message over HTTP: as JSON signed in the manner of Standard Webhooks, or in Slack's form.

use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::Utc;
use hmac::{Hmac, KeyInit, Mac};
use memdeck_model::{names::Secret, problem::Problem};
use memdeck_store::Result;
use reqwest::{Certificate, Client, RequestBuilder, header::CONTENT_TYPE, redirect};
use sha2::Sha256;
use url::Url;

use super::message::{AlertMessage, deepest_cause};

const MAX_URL_BYTES: usize = 2000;
/// What follows this in a secret is the key in base64. Any other secret is the key itself.
const ENCODED: &str = "whsec_";
const SECRET_BYTES: std::ops::RangeInclusive<usize> = 8..=256;

pub fn new_secret() -> Secret {
    format!("{ENCODED}{}", STANDARD.encode(rand::random::<[u8; 32]>())).into()
}

pub fn check_secret(secret: &Secret) -> Result<(), Problem> {
    let message = "Use 8 to 256 characters, or whsec_ and as many bytes in base64.";
    let key = key_of(secret).filter(|key| SECRET_BYTES.contains(&key.len()));
    key.map(drop).ok_or_else(|| Problem::invalid("secret", message))
}

fn key_of(secret: &Secret) -> Option<Vec<u8>> {
    match secret.expose().strip_prefix(ENCODED) {
        Some(encoded) => STANDARD.decode(encoded).ok(),
        None => Some(secret.expose().into()),
    }
}

pub(crate) fn parse(url: &Secret) -> Result<Url, String> {
    if url.expose().len() > MAX_URL_BYTES {
        return Err(format!("Use a URL of at most {MAX_URL_BYTES} characters."));
    }
    let parsed =
        Url::parse(url.expose().trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    parsed.ok_or_else(|| "Enter a whole URL that begins with https:// or http://.".to_owned())
}

pub(crate) fn host_of(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

/// Without a `secret`, the message goes in Slack's form.
pub(crate) async fn send(
    url: &Secret,
    secret: Option<&Secret>,
    authorities: Option<&str>,
    message: &AlertMessage,
) -> Result<(), String> {
    let url = parse(url)?;
    let client: Client = client_for(&url, authorities).await?;
    let request = client.post(url).header(CONTENT_TYPE, "application/json");
    let request = match secret {
        None => request.body(slack_form(message)),
        Some(secret) => {
            let body = serde_json::to_string(message).map_err(|error| error.to_string())?;
            let now = Utc::now().timestamp();
            let signature = sign(secret, &format!("{}.{now}.{body}", message.id))
                .ok_or("Its secret is no key.")?;
            (request.header("webhook-id", &message.id).header("webhook-timestamp", now))
                .header("webhook-signature", format!("v1,{signature}"))
                .body(body)
        }
    };
    finish(request).await
}

/// Calls `url` with no body, as a heartbeat does.
pub(crate) async fn get(url: &Secret) -> Result<(), String> {
    let url: Url = parse(url)?;
    finish(client_for(&url, None).await?.get(url)).await
}

async fn client_for(url: &Url, authorities: Option<&str>) -> Result<Client, String> {
    // The client gets the addresses that were checked, so that a name cannot change in between.
    let (host, port) = (host_of(url), url.port_or_known_default().unwrap_or(0));
    let addresses = memdeck_dial::resolve(host, port).await.map_err(|error| error.to_string())?;
    let mut client = (Client::builder().no_proxy().redirect(redirect::Policy::none()))
        .user_agent(concat!("memdeck/", env!("CARGO_PKG_VERSION")))
        .resolve_to_addrs(host, &addresses);
    if authorities.is_some() || url.scheme() == "http" {
        let certificates = Certificate::from_pem_bundle(authorities.unwrap_or_default().as_bytes());
        client = client.tls_certs_only(certificates.map_err(explain)?);
    }
    client.build().map_err(explain)
}

async fn finish(request: RequestBuilder) -> Result<(), String> {
    match request.send().await.map_err(explain)?.status() {
        status if status.is_success() => Ok(()),
        status if status.is_redirection() => Err(format!(
            "The receiver answered {status}. Redirects are not followed: enter the final URL."
        )),
        status => Err(format!("The receiver answered {status}.")),
    }
}

fn sign(secret: &Secret, content: &str) -> Option<String> {
    let mac = Hmac::<Sha256>::new_from_slice(&key_of(secret)?).ok()?.chain_update(content);
    Some(STANDARD.encode(mac.finalize().into_bytes()))
}

/// With these three escaped, a name cannot become a link or a mention.
fn slack_form(message: &AlertMessage) -> String {
    let text = format!("*{}*\n{}", message.title, message.text);
    serde_json::json!({"text": text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")}).to_string()
}

/// The deepest cause, without the URL.
fn explain(error: reqwest::Error) -> String {
    format!("The receiver cannot be reached: {}.", deepest_cause(&error.without_url()))
}
