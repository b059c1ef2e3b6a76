//! An HTTP client that carries a token to a control server. Standalone gateways use it too.

use std::{error::Error, fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use memdeck_model::{alerts::KNOWS_HOSTS, names::Secret};
use reqwest::{
    Certificate, Client, Response, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue},
    redirect,
};

/// Far above the snapshot of a hundred thousand buckets.
pub const MAX_ANSWER_BYTES: usize = 256 << 20;
const CONNECT_LIMIT: Duration = Duration::from_secs(3);
/// Below the control server's own limit, so that no call is sent on a connection that it is closing.
const IDLE_LIMIT: Duration = Duration::from_secs(15);

/// Gives the client, and the control server's URL without a slash at the end.
pub fn connect(
    url: &str,
    token: &Secret,
    authorities: Option<&Path>,
    program: &str,
) -> Result<(Client, String)> {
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

    // The token goes to the control server that was named and nowhere else: no proxy, no redirect.
    let mut client = Client::builder()
        .no_proxy()
        .redirect(redirect::Policy::none())
        .default_headers(HeaderMap::from_iter([(AUTHORIZATION, bearer)]))
        .user_agent(format!("{program}/{} {KNOWS_HOSTS}", env!("CARGO_PKG_VERSION")))
        .connect_timeout(CONNECT_LIMIT)
        .pool_idle_timeout(IDLE_LIMIT);
    if let Some(file) = authorities {
        ensure!(url.scheme() == "https", "--console-ca needs an https URL in --console");
        client = client.tls_certs_only(read_certificates(file)?);
    } else if url.scheme() == "http" {
        // A bare container has no system certificates to load, and needs none.
        client = client.tls_certs_only([]);
    }
    let client = client.build().context("cannot set up HTTPS towards the control server")?;
    Ok((client, url.as_str().trim_end_matches('/').to_owned()))
}

/// The body of an answer. None if it has more than `most` bytes.
pub async fn read(response: &mut Response, most: usize) -> reqwest::Result<Option<Vec<u8>>> {
    let mut answer: Vec<u8> = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if answer.len() + chunk.len() > most {
            return Ok(None);
        }
        answer.extend_from_slice(&chunk);
    }
    Ok(Some(answer))
}

/// The innermost cause, such as "Connection refused", which is the one that helps.
pub fn root_cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

pub fn read_certificates(file: &Path) -> Result<Vec<Certificate>> {
    let pem = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    (Certificate::from_pem_bundle(&pem).ok().filter(|certificates| !certificates.is_empty()))
        .with_context(|| format!("{} holds no PEM certificate", file.display()))
}
