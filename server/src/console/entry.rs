//! Logging in and out, and the links that set a password. These routes need no login.

use axum::{
    Form,
    extract::Query,
    http::StatusCode,
    response::{Html, IntoResponse, Redirect, Response},
};
use memdeck_app::{
    routes::{Route, url},
    shell::{
        login_pages::{self, LoginForm},
        router,
    },
};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use serde::Deserialize;

use super::{login, pages::head, state::Visit};
use crate::http::status_of;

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
    unserved.map_or(StatusCode::OK, status_of)
}

impl Visit {
    fn login_form(&self, next: &str) -> LoginForm {
        LoginForm {
            username: String::new(),
            next: router::resolve(next),
            problem: None,
            needs_setup: false,
            demo: self.state.demo.is_some(),
            sign_on: self.state.sign_on.as_ref().map(|provider| provider.registration.name.clone()),
        }
    }

    fn show_login(&self, form: LoginForm) -> Response {
        let status = form_status(form.problem.as_ref());
        (status, Html(login_pages::login(head(&self.headers), form))).into_response()
    }

    fn show_setup(&self, code: Secret, problem: Option<Problem>) -> Response {
        let status = form_status(problem.as_ref());
        (status, Html(login_pages::setup(head(&self.headers), code, problem))).into_response()
    }

    /// The form of an invitation's link, or why the link has none.
    async fn show_join(&self, code: Secret, problem: Option<Problem>) -> Response {
        let (head, title) = (head(&self.headers), "This link cannot be used");
        let (status, page) =
            match login::in_time(self.state.control.logins.invited_name(&code)).await {
                Ok(name) => {
                    (form_status(problem.as_ref()), login_pages::join(head, name, code, problem))
                }
                Err(why) => (
                    form_status(Some(&why)),
                    login_pages::refusal(head, title, &why, &Route::default()),
                ),
            };
        (status, Html(page)).into_response()
    }

    /// Gives the browser `login`, or takes its own away, and sends it to `target`.
    fn redirect(&self, login: Option<&Secret>, target: &str) -> Response {
        (login::set_cookie(&self.headers, login), Redirect::to(target)).into_response()
    }
}

pub async fn login_page(visit: Visit, Query(NextQuery { next }): Query<NextQuery>) -> Response {
    let mut form = visit.login_form(&next);
    match login::in_time(visit.state.control.logins.needs_setup()).await {
        Ok(needs_setup) => form.needs_setup = needs_setup,
        Err(problem) => form.problem = Some(problem),
    }
    visit.show_login(form)
}

pub async fn log_in(
    visit: Visit,
    Query(NextQuery { next }): Query<NextQuery>,
    Form(LoginFields { username, password }): Form<LoginFields>,
) -> Response {
    let form = visit.login_form(&next);
    match visit.state.control.logins.log_in(&username, &password, visit.ip).await {
        Ok(login) => visit.redirect(Some(&login), &form.next.href()),
        Err(problem) => visit.show_login(LoginForm { username, problem: Some(problem), ..form }),
    }
}

pub async fn log_out(visit: Visit) -> Response {
    // With Postgres down the login cannot be ended, but this browser can still forget it.
    if let Ok(login) = login::claimed(&visit.headers)
        && let Err(problem) = login::in_time(visit.state.control.logins.log_out(&login)).await
    {
        tracing::warn!(%problem, "a login was left to expire");
    }
    visit.redirect(None, &url("/login"))
}

pub async fn setup_page(visit: Visit, Query(link): Query<PasswordFields>) -> Response {
    match login::in_time(visit.state.control.logins.needs_setup()).await {
        Ok(needed) if !needed || link.code.expose().is_empty() => {
            Redirect::to(&url("/login")).into_response()
        }
        known => visit.show_setup(link.code, known.err()),
    }
}

pub async fn set_up(visit: Visit, Form(form): Form<PasswordFields>) -> Response {
    let logins = &visit.state.control.logins;
    match async { logins.finish_setup(&form.code, form.chosen()?, visit.ip).await }.await {
        Ok(login) => visit.redirect(Some(&login), &url("/")),
        Err(problem) => visit.show_setup(form.code, Some(problem)),
    }
}

pub async fn join_page(visit: Visit, Query(link): Query<PasswordFields>) -> Response {
    visit.show_join(link.code, None).await
}

pub async fn join(visit: Visit, Form(form): Form<PasswordFields>) -> Response {
    let logins = &visit.state.control.logins;
    match async { logins.accept_invitation(&form.code, form.chosen()?, visit.ip).await }.await {
        Ok(login) => visit.redirect(Some(&login), &url("/")),
        Err(problem) => visit.show_join(form.code, Some(problem)).await,
    }
}
