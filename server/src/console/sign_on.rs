//! The two routes of single sign-on: off to the provider, and back from it.

use axum::{
    extract::Query,
    http::{HeaderMap, header},
    response::{AppendHeaders, Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    routes::{Route, url},
    shell::{login_pages, router},
};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use serde::Deserialize;

use super::{
    entry::NextQuery,
    guard::header_text,
    login,
    pages::head,
    state::{ConsoleState, Visit},
};
use crate::sign_on::{OidcProvider, SignOnAttempt, error_code};

const COOKIE: &str = "memdeck_sign_on";
/// How long someone may take at the provider.
const ATTEMPT_SECONDS: u64 = 900;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct CallbackQuery {
    state: String,
    code: Secret,
    error: Option<String>,
}

impl ConsoleState {
    fn provider(&self) -> Result<&OidcProvider, Problem> {
        self.sign_on.as_deref().ok_or_else(|| Problem::not_found("Single sign-on is not set up."))
    }
}

/// A made-up `Host` gains nothing: the provider sends browsers only to URLs that it has on file.
fn callback_url(provider: &OidcProvider, headers: &HeaderMap) -> String {
    let console = provider.registration.console.clone().unwrap_or_else(|| {
        let [scheme, host] = ["x-forwarded-proto", "host"].map(|name| header_text(headers, name));
        format!("{}://{}", scheme.unwrap_or("http"), host.unwrap_or_default())
    });
    format!("{console}/sso/callback")
}

pub async fn start(visit: Visit, Query(NextQuery { next }): Query<NextQuery>) -> Response {
    let Visit { state, headers, .. } = visit;
    let attempt = SignOnAttempt::towards(next);
    let target = async {
        let provider = state.provider()?;
        provider.begin(&attempt, &callback_url(provider, &headers)).await
    };
    match target.await {
        Ok(target) => {
            let cookie = attempt_cookie(&headers, &attempt.cookie(), ATTEMPT_SECONDS);
            ([(header::SET_COOKIE, cookie)], Redirect::to(target.as_str())).into_response()
        }
        Err(problem) => refuse(&headers, &problem, &router::resolve(&attempt.next)),
    }
}

pub async fn callback(visit: Visit, Query(answer): Query<CallbackQuery>) -> Response {
    let Visit { state, headers, ip } = visit;
    let attempt = login::cookie(&headers, COOKIE).and_then(SignOnAttempt::from_cookie);
    let attempt = attempt.filter(|attempt| attempt.state() == answer.state);
    let next = attempt.as_ref().map(|attempt| router::resolve(&attempt.next)).unwrap_or_default();
    let forbidden = |message: String| Problem::new(ProblemKind::Forbidden, message);
    let login = async {
        let provider = state.provider()?;
        let attempt = attempt.ok_or_else(|| {
            let message = "This sign-on took too long, or was begun in another browser or at \
                           another address of the console. Try again.";
            forbidden(message.to_owned())
        })?;
        if let Some(error) = &answer.error {
            return Err(forbidden(format!("The provider answered with {}.", error_code(error))));
        }
        let callback = callback_url(provider, &headers);
        let visitor = provider.finish(&attempt, &callback, &answer.code).await?;
        state.control.logins.sign_on(&visitor, ip).await
    };
    match login.await {
        Ok(login) => {
            let [login] = login::set_cookie(&headers, Some(&login));
            let spent = (header::SET_COOKIE, attempt_cookie(&headers, "", 0));
            (AppendHeaders([login, spent]), Redirect::to(&next.href())).into_response()
        }
        Err(problem) => refuse(&headers, &problem, &next),
    }
}

fn attempt_cookie(request: &HeaderMap, value: &str, seconds: u64) -> String {
    login::cookie_line(request, &format!("{COOKIE}={value}"), &url("/sso"), seconds)
}

fn refuse(headers: &HeaderMap, problem: &Problem, next: &Route) -> Response {
    tracing::info!(cause = problem.message, "a single sign-on failed");
    let page = login_pages::refusal(head(headers), "Single sign-on failed", problem, next);
    (crate::http::status_of(problem), Html(page)).into_response()
}
