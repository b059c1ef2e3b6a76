//! Who is acting, what they may do, and their logins and tokens.

pub(crate) mod actor;
mod gateway_tokens;
pub(crate) mod logins;
mod passwords;
pub(crate) mod sign_on;
mod throttle;
pub(crate) mod tokens;
pub(crate) mod users;
