//! Logging in and out, and the links that set a password. These routes need no login.

use std::net::SocketAddr;

use axum::{
    Form,
    extract::{ConnectInfo, Query, State},
    http::{HeaderMap, StatusCode},
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    entry,
    place::{Place, url},
};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use serde::Deserialize;

use super::{Console, guard, login, pages::head};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Destination {
    pub next: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Credentials {
    username: String,
    password: Secret,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Setup {
    code: Secret,
    password: Secret,
    repeat: Secret,
}

impl Setup {
    fn chosen(&self) -> Result<&Secret, Problem> {
        if self.password == self.repeat {
            return Ok(&self.password);
        }
        Err(Problem::invalid("repeat", "The two passwords differ. Type them again."))
    }
}

/// A form that comes back with a remark on what was typed is an ordinary page.
fn form_status(problem: Option<&Problem>) -> StatusCode {
    let unserved = problem.filter(|problem| {
        matches!(
            problem.kind,
            ProblemKind::Throttled | ProblemKind::Unavailable | ProblemKind::Internal
        )
    });
    unserved.map_or(StatusCode::OK, guard::status_of)
}

impl Console {
    fn login_form(&self, next: &str) -> entry::Login {
        entry::Login {
            username: String::new(),
            next: Place::parse(next),
            problem: None,
            needs_setup: false,
            demo: self.demo.is_some(),
            sign_on: self.sign_on.as_ref().map(|provider| provider.registration.name.clone()),
        }
    }
}

fn show_login(headers: &HeaderMap, form: entry::Login) -> Response {
    (form_status(form.problem.as_ref()), Html(entry::login(head(headers), form))).into_response()
}

fn show_setup(headers: &HeaderMap, code: Secret, problem: Option<Problem>) -> Response {
    (form_status(problem.as_ref()), Html(entry::setup(head(headers), code, problem)))
        .into_response()
}

pub async fn login_page(
    State(console): State<Console>,
    Query(Destination { next }): Query<Destination>,
    headers: HeaderMap,
) -> Response {
    let mut form = console.login_form(&next);
    match login::in_time(console.control.logins.needs_setup()).await {
        Ok(needs_setup) => form.needs_setup = needs_setup,
        Err(problem) => form.problem = Some(problem),
    }
    show_login(&headers, form)
}

pub async fn log_in(
    State(console): State<Console>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Query(Destination { next }): Query<Destination>,
    headers: HeaderMap,
    Form(Credentials { username, password }): Form<Credentials>,
) -> Response {
    let form = console.login_form(&next);
    match console.control.logins.log_in(&username, &password, peer.ip()).await {
        Ok(login) => (login::set_cookie(&headers, Some(&login)), Redirect::to(&form.next.href()))
            .into_response(),
        Err(problem) => {
            show_login(&headers, entry::Login { username, problem: Some(problem), ..form })
        }
    }
}

pub async fn log_out(State(console): State<Console>, headers: HeaderMap) -> Response {
    // With Postgres down the login cannot be ended, but this browser can still forget it.
    if let Ok(login) = login::claimed(&headers)
        && let Err(problem) = login::in_time(console.control.logins.log_out(&login)).await
    {
        tracing::warn!(%problem, "a login was left to expire");
    }
    (login::set_cookie(&headers, None), Redirect::to(&url("/login"))).into_response()
}

pub async fn setup_page(
    State(console): State<Console>,
    Query(Setup { code, .. }): Query<Setup>,
    headers: HeaderMap,
) -> Response {
    match login::in_time(console.control.logins.needs_setup()).await {
        Ok(needed) if !needed || code.expose().is_empty() => {
            Redirect::to(&url("/login")).into_response()
        }
        known => show_setup(&headers, code, known.err()),
    }
}

pub async fn set_up(
    State(console): State<Console>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Form(form): Form<Setup>,
) -> Response {
    let login =
        async { console.control.logins.finish_setup(&form.code, form.chosen()?, peer.ip()).await };
    match login.await {
        Ok(login) => welcome(&headers, &login),
        Err(problem) => show_setup(&headers, form.code, Some(problem)),
    }
}

fn welcome(headers: &HeaderMap, login: &Secret) -> Response {
    (login::set_cookie(headers, Some(login)), Redirect::to(&url("/"))).into_response()
}

/// The form of an invitation's link, or why the link has none.
async fn show_join(
    console: &Console,
    headers: &HeaderMap,
    code: Secret,
    problem: Option<Problem>,
) -> Response {
    let head = head(headers);
    match login::in_time(console.control.logins.invited_name(&code)).await {
        Ok(name) => (form_status(problem.as_ref()), Html(entry::join(head, name, code, problem)))
            .into_response(),
        Err(problem) => {
            let page =
                entry::refusal(head, "This link cannot be used", &problem, &Place::default());
            (form_status(Some(&problem)), Html(page)).into_response()
        }
    }
}

pub async fn join_page(
    State(console): State<Console>,
    Query(Setup { code, .. }): Query<Setup>,
    headers: HeaderMap,
) -> Response {
    show_join(&console, &headers, code, None).await
}

pub async fn join(
    State(console): State<Console>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Form(form): Form<Setup>,
) -> Response {
    let login = async {
        console.control.logins.accept_invitation(&form.code, form.chosen()?, peer.ip()).await
    };
    match login.await {
        Ok(login) => welcome(&headers, &login),
        Err(problem) => show_join(&console, &headers, form.code, Some(problem)).await,
    }
}
