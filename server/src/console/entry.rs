//! Logging in and out, and the links that set a password. These routes need no login.

use std::net::SocketAddr;

use axum::{
    Form,
    extract::{ConnectInfo, Query, State},
    http::{HeaderMap, StatusCode},
    response::{Html, IntoResponse, Redirect, Response},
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

use super::{guard, login, pages::head, state::ConsoleState};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct NextQuery {
    pub next: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct LoginFields {
    username: String,
    password: Secret,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PasswordFields {
    code: Secret,
    password: Secret,
    repeat: Secret,
}

impl PasswordFields {
    fn chosen(&self) -> Result<&Secret, Problem> {
        if self.password == self.repeat {
            return Ok(&self.password);
        }
        Err(Problem::invalid("repeat", "The two passwords differ. Type them again."))
    }
}

/// A form that comes back with a remark on what was typed is an ordinary page.
fn form_status(problem: Option<&Problem>) -> StatusCode {
    use ProblemKind::{Internal, Throttled, Unavailable};
    let unserved = problem.filter(|it| matches!(it.kind, Throttled | Unavailable | Internal));
    unserved.map_or(StatusCode::OK, guard::status_of)
}

impl ConsoleState {
    fn login_form(&self, next: &str) -> login_pages::LoginForm {
        login_pages::LoginForm {
            username: String::new(),
            next: router::resolve(next),
            problem: None,
            needs_setup: false,
            demo: self.demo.is_some(),
            sign_on: self.sign_on.as_ref().map(|provider| provider.registration.name.clone()),
        }
    }
}

fn show_login(headers: &HeaderMap, form: login_pages::LoginForm) -> Response {
    (form_status(form.problem.as_ref()), Html(login_pages::login(head(headers), form)))
        .into_response()
}

fn show_setup(headers: &HeaderMap, code: Secret, problem: Option<Problem>) -> Response {
    (form_status(problem.as_ref()), Html(login_pages::setup(head(headers), code, problem)))
        .into_response()
}

pub async fn login_page(
    State(state): State<ConsoleState>,
    Query(NextQuery { next }): Query<NextQuery>,
    headers: HeaderMap,
) -> Response {
    let mut form = state.login_form(&next);
    match login::in_time(state.control.logins.needs_setup()).await {
        Ok(needs_setup) => form.needs_setup = needs_setup,
        Err(problem) => form.problem = Some(problem),
    }
    show_login(&headers, form)
}

pub async fn log_in(
    State(state): State<ConsoleState>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Query(NextQuery { next }): Query<NextQuery>,
    headers: HeaderMap,
    Form(LoginFields { username, password }): Form<LoginFields>,
) -> Response {
    let form = state.login_form(&next);
    match state.control.logins.log_in(&username, &password, peer.ip()).await {
        Ok(login) => (login::set_cookie(&headers, Some(&login)), Redirect::to(&form.next.href()))
            .into_response(),
        Err(problem) => show_login(
            &headers,
            login_pages::LoginForm { username, problem: Some(problem), ..form },
        ),
    }
}

pub async fn log_out(State(state): State<ConsoleState>, headers: HeaderMap) -> Response {
    // With Postgres down the login cannot be ended, but this browser can still forget it.
    if let Ok(login) = login::claimed(&headers)
        && let Err(problem) = login::in_time(state.control.logins.log_out(&login)).await
    {
        tracing::warn!(%problem, "a login was left to expire");
    }
    (login::set_cookie(&headers, None), Redirect::to(&url("/login"))).into_response()
}

pub async fn setup_page(
    State(state): State<ConsoleState>,
    Query(PasswordFields { code, .. }): Query<PasswordFields>,
    headers: HeaderMap,
) -> Response {
    match login::in_time(state.control.logins.needs_setup()).await {
        Ok(needed) if !needed || code.expose().is_empty() => {
            Redirect::to(&url("/login")).into_response()
        }
        known => show_setup(&headers, code, known.err()),
    }
}

pub async fn set_up(
    State(state): State<ConsoleState>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Form(form): Form<PasswordFields>,
) -> Response {
    let login =
        async { state.control.logins.finish_setup(&form.code, form.chosen()?, peer.ip()).await };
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
    state: &ConsoleState,
    headers: &HeaderMap,
    code: Secret,
    problem: Option<Problem>,
) -> Response {
    let head = head(headers);
    match login::in_time(state.control.logins.invited_name(&code)).await {
        Ok(name) => {
            (form_status(problem.as_ref()), Html(login_pages::join(head, name, code, problem)))
                .into_response()
        }
        Err(problem) => {
            let page =
                login_pages::refusal(head, "This link cannot be used", &problem, &Route::default());
            (form_status(Some(&problem)), Html(page)).into_response()
        }
    }
}

pub async fn join_page(
    State(state): State<ConsoleState>,
    Query(PasswordFields { code, .. }): Query<PasswordFields>,
    headers: HeaderMap,
) -> Response {
    show_join(&state, &headers, code, None).await
}

pub async fn join(
    State(state): State<ConsoleState>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Form(form): Form<PasswordFields>,
) -> Response {
    let login = async {
        state.control.logins.accept_invitation(&form.code, form.chosen()?, peer.ip()).await
    };
    match login.await {
        Ok(login) => welcome(&headers, &login),
        Err(problem) => show_join(&state, &headers, form.code, Some(problem)).await,
    }
}
