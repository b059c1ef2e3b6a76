//! Single sign-on by OpenID Connect: the authorization code flow, with PKCE.

mod admission;
mod attempt;
mod claims;
mod provider;

use memdeck_control::RoleGrant;
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use url::{Host, Url};

pub use self::{attempt::Attempt, provider::Provider};

/// What Memdeck and the provider have agreed on.
pub struct Registration {
    /// What the login page calls the provider.
    pub name: String,
    /// Without a slash at the end.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// The console's public URL, if it has been given one.
    pub console: Option<String>,
    pub scopes: Vec<String>,
    pub groups_claim: String,
    /// The first that a user's groups match is theirs.
    pub grants: Vec<RoleGrant>,
    /// If there are any, a user must be of one.
    pub domains: Vec<String>,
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

/// An error code of OAuth, such as `access_denied`. Any other text is not repeated.
pub fn error_code(text: &str) -> &str {
    let plain = text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if plain && (1..=40).contains(&text.len()) { text } else { "an error" }
}

/// The provider has failed, or is not set up as Memdeck was told.
fn failure(what: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Unavailable, format!("The sign-on provider {what}."))
}

/// What the provider sent does not prove who this is.
fn unproven(why: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Forbidden, format!("The provider's ID token was refused: {why}."))
}
