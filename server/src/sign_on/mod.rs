//! Single sign-on by OpenID Connect: the authorization code flow, with PKCE.

mod admission;
mod attempt;
mod claims;
mod errors;
mod provider;

pub use self::{
    admission::OidcRegistration,
    attempt::SignOnAttempt,
    errors::error_code,
    provider::{OidcProvider, is_private},
};
