//! Single sign-on by OpenID Connect: the authorization code flow, with PKCE.

mod admission;
mod attempt;
mod claims;
mod provider;

pub use self::{
    admission::OidcRegistration,
    attempt::SignOnAttempt,
    provider::{OidcProvider, error_code, is_private},
};
