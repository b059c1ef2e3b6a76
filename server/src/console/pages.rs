//! Renders pages and runs server functions, each for a verified login.

use axum::{
    body::Bytes,
    extract::{Path, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use leptos::{nonce::use_nonce, prelude::*};
use leptos_axum::ResponseOptions;
use memdeck_app::{
    ServerFunction,
    live::{Caller, InitialState, Installation, PageUpdate},
    routes::{self, Route},
    shell::{
        document::{self, DocumentHead, THEME_COOKIE},
        login_pages, router,
    },
};
use memdeck_control::Control;
use memdeck_model::{
    names::Secret,
    people::Identity,
    problem::{Problem, ProblemKind},
};

use super::{
    guard, login,
    state::{ConsoleState, Visit},
};
use crate::{
    assets::{SCRIPT, STYLESHEET, WASM},
    http,
};

pub fn head(request: &HeaderMap) -> DocumentHead {
    let theme = match login::cookie(request, THEME_COOKIE) {
        Some("light") => "light",
        Some("dark") => "dark",
        _ => "system",
    };
    DocumentHead { script: SCRIPT, wasm: WASM, stylesheet: STYLESHEET, theme }
}

/// Loads `route` for whoever holds `login`. It is an error if that cannot be told, so an update
/// means that the login is good.
pub async fn update(
    control: &Control,
    login: &Secret,
    route: &Route,
    since: Option<i64>,
    host: &str,
) -> Result<(Identity, PageUpdate), Problem> {
    login::in_time(async {
        let caller = login::verify(control, login).await?;
        let update = router::load(&caller, route, since, host).await;
        Ok((caller.actor.identity(), update.unwrap_or_else(PageUpdate::from)))
    })
    .await
}

pub async fn page(State(state): State<ConsoleState>, request: Request) -> Response {
    let headers = request.headers();
    let route = router::resolve(request.uri().path_and_query().map_or("/", |url| url.as_str()));
    let host: String = http::host(headers);
    let loaded =
        async { update(&state.control, &login::claimed(headers)?, &route, None, &host).await };
    let head = head(headers);
    let (user, update) = match loaded.await {
        Ok(loaded) => loaded,
        Err(problem) if problem.kind == ProblemKind::Unauthenticated => {
            return Redirect::to(&route.login_href()).into_response();
        }
        // The login could not be checked, so the page tells nothing but why, and tries again.
        Err(problem) => {
            let page = Html(login_pages::outage(head, &problem));
            return (http::status_of(&problem), [(header::REFRESH, "3")], page).into_response();
        }
    };
    let home = routes::home(user.role);
    if route.page() == routes::OVERVIEW && home != routes::OVERVIEW {
        return Redirect::to(&home.href()).into_response();
    }
    let status = update.data.as_ref().map_or_else(http::status_of, |_| StatusCode::OK);
    let installation =
        Installation { demo: state.demo, host, gateway: state.control.gateway_address() };
    let initial = InitialState { installation, user, route, update };
    let render = move || document::console(head, initial.clone());
    let mut response =
        leptos_axum::render_app_async_with_context(allow_own_scripts, render)(request).await;
    *response.status_mut() = status;
    response
}

fn allow_own_scripts() {
    let policy =
        use_nonce().and_then(|nonce| HeaderValue::try_from(guard::policy_with_script(&nonce)).ok());
    if let Some((response, policy)) = use_context::<ResponseOptions>().zip(policy) {
        response.insert_header(header::CONTENT_SECURITY_POLICY, policy);
    }
}

/// Taking the body as `Bytes` is what holds it to the router's limit.
pub async fn action(
    Visit { state, ip, .. }: Visit,
    Path(endpoint): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Response> {
    let caller = login::in_time(login::caller(&state.control, &headers)).await;
    let caller: Caller = caller.map_err(guard::refusal)?;
    let caller = Caller { actor: caller.actor.calling_from(ip), ..caller };
    let answer = ServerFunction::run(&endpoint, caller, &body).await.map_err(guard::refusal)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], answer).into_response())
}
