//! Renders pages and runs server functions, each for a verified login.

use std::net::SocketAddr;

use axum::{
    body::{Body, Bytes},
    extract::{ConnectInfo, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, request::Parts},
    response::{Html, IntoResponse, Redirect, Response},
};
use leptos::{nonce::use_nonce, prelude::*};
use leptos_axum::ResponseOptions;
use memdeck_app::{
    caller::Caller,
    document::{self, Head, THEME_COOKIE},
    entry,
    live::{self, Frame, Opening, Site},
    place::{Page, Place},
};
use memdeck_control::Control;
use memdeck_model::{
    names::Secret,
    people::Identity,
    problem::{Problem, ProblemKind},
};

use super::{Console, guard, login};
use crate::{assets, http};

pub fn head(request: &HeaderMap) -> Head {
    let theme = match login::cookie(request, THEME_COOKIE) {
        Some("light") => "light",
        Some("dark") => "dark",
        _ => "system",
    };
    Head { script: assets::SCRIPT, wasm: assets::WASM, stylesheet: assets::STYLESHEET, theme }
}

/// Loads `place` for whoever holds `login`. It is an error if that cannot be told, so a frame
/// means that the login is good.
pub async fn frame(
    control: &Control,
    login: &Secret,
    place: &Place,
    since: Option<i64>,
    host: &str,
) -> Result<(Identity, Frame), Problem> {
    login::in_time(async {
        let caller = login::verify(control, login).await?;
        Ok((caller.actor.identity(), live::load(&caller, place, since, host).await))
    })
    .await
}

pub async fn page(State(console): State<Console>, request: Request) -> Response {
    let headers = request.headers();
    let place = Place::parse(request.uri().path_and_query().map_or("/", |url| url.as_str()));
    let host: String = http::host(headers);
    let loaded =
        async { frame(&console.control, &login::claimed(headers)?, &place, None, &host).await };
    let head = head(headers);
    let (user, frame) = match loaded.await {
        Ok(loaded) => loaded,
        Err(problem) if problem.kind == ProblemKind::Unauthenticated => {
            return Redirect::to(&place.login_href()).into_response();
        }
        // The login could not be checked, so the page tells nothing but why, and tries again.
        Err(problem) => {
            let page = Html(entry::outage(head, &problem));
            return (guard::status_of(&problem), [(header::REFRESH, "3")], page).into_response();
        }
    };
    let home = Page::home(user.role);
    if place.page == Page::Overview && place.page != home {
        return Redirect::to(&home.href()).into_response();
    }
    let status = frame.data.as_ref().map_or_else(guard::status_of, |_| StatusCode::OK);
    let opening = Opening { site: site(&console, host), user, place, frame };
    let render = move || document::console(head, opening.clone());
    let mut response =
        leptos_axum::render_app_async_with_context(allow_own_scripts, render)(request).await;
    *response.status_mut() = status;
    response
}

fn site(console: &Console, host: String) -> Site {
    Site { demo: console.demo.clone(), host, gateway: console.control.gateway_address() }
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
    State(console): State<Console>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut parts: Parts,
    body: Bytes,
) -> Response {
    let verified =
        async { login::verify(&console.control, &login::claimed(&parts.headers)?).await };
    let caller = match login::in_time(verified).await {
        Ok(caller) => Caller { actor: caller.actor.calling_from(peer.ip()), ..caller },
        Err(problem) => return guard::refusal(problem),
    };
    // Leptos takes a request for HTML as a plain form's, and redirects it to its referrer.
    parts.headers.remove(header::ACCEPT);
    let request = Request::from_parts(parts, Body::from(body));
    let provide = move || provide_context(caller.clone());
    let mut response =
        leptos_axum::handle_server_fns_with_context(provide, request).await.into_response();
    // The functions answer every refusal as a value, so this can only be unreadable arguments.
    if response.status() == StatusCode::INTERNAL_SERVER_ERROR {
        *response.status_mut() = StatusCode::UNPROCESSABLE_ENTITY;
    }
    response
}
