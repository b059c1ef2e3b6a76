//! The login cookie, and the user behind it.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, header};
use memdeck_app::{live::Caller, routes::cookie_path};
use memdeck_control::{Control, LOGIN_LIFETIME};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};

use super::guard::header_text;

const COOKIE: &str = "memdeck_login";
/// How long a page waits for Postgres before it says so.
const DATABASE_WAIT: Duration = Duration::from_secs(8);

pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // Another program on this host may have set cookies that are not ASCII.
    (headers.get_all(header::COOKIE).iter())
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='))
        .find_map(|(key, value)| (key == name).then_some(value))
}

/// The login that a request claims. It may have ended, or never have been one.
pub fn claimed(headers: &HeaderMap) -> Result<Secret, Problem> {
    let login = cookie(headers, COOKIE).map(Secret::from);
    login.ok_or_else(|| Problem::new(ProblemKind::Unauthenticated, "Log in first."))
}

/// Asks Postgres whose login this is.
pub async fn verify(control: &Control, login: &Secret) -> Result<Caller, Problem> {
    let actor = control.logins.actor(login).await?;
    Ok(Caller { control: control.clone(), actor, login: login.clone() })
}

/// Whoever has sent a request.
pub async fn caller(control: &Control, headers: &HeaderMap) -> Result<Caller, Problem> {
    verify(control, &claimed(headers)?).await
}

/// Bounds work that only reads, for a Postgres that hangs and does not fail.
pub async fn in_time<T>(work: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    tokio::time::timeout(DATABASE_WAIT, work).await.unwrap_or_else(|_| {
        let message = "Postgres is not answering in time. Cache traffic goes on.";
        Err(Problem::new(ProblemKind::Unavailable, message))
    })
}

/// The header that gives the browser `login`, or with none, takes it away.
pub fn set_cookie(request: &HeaderMap, login: Option<&Secret>) -> [(HeaderName, String); 1] {
    let (value, lifetime) =
        login.map_or(("", 0), |login| (login.expose(), LOGIN_LIFETIME.as_secs()));
    let line = cookie_line(request, &format!("{COOKIE}={value}"), cookie_path(), lifetime);
    [(header::SET_COOKIE, line)]
}

/// A cookie that no script reads, and that goes only over HTTPS if `request` did.
pub fn cookie_line(request: &HeaderMap, pair: &str, path: &str, seconds: u64) -> String {
    // The browser's own word on its scheme holds behind any proxy.
    let https = header_text(request, "origin").is_some_and(|origin| origin.starts_with("https:"))
        || header_text(request, "x-forwarded-proto") == Some("https");
    let secure = if https { "; Secure" } else { "" };
    format!("{pair}; Path={path}; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
}
