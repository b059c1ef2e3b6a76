//! The root of the view, and the bundle's entry point.

use leptos_router::components::{FlatRoutes, Router};
use leptos_router::path;
use serde_json::Value;

use super::{layout, router};
use crate::{browser::IN_BROWSER, json, live::InitialState, prelude::*};

/// Everything inside `<body>`. On the server, an [`InitialState`] must be in context.
pub fn root() -> impl IntoView {
    let initial = initial_state();
    // The router only follows the address bar. The shell swaps pages itself, when the new
    // page's first update has come, so that no page is ever seen without its data.
    view! {
        <Router>
            <FlatRoutes fallback=|| ()>
                <leptos_router::components::Route path=path!("/*route") view=move || initial.clone().map(layout::shell) />
            </FlatRoutes>
        </Router>
    }
}

/// The server writes it into the document, and the browser reads it from there.
fn initial_state() -> Option<InitialState> {
    let given = use_context::<InitialState>();
    #[cfg(feature = "ssr")]
    let write = || serde_json::to_string(&given).unwrap_or_default();
    #[cfg(not(feature = "ssr"))]
    let write = String::new;
    let text: String = SharedValue::new_str(write).into_inner();
    if !IN_BROWSER {
        return given;
    }
    let value: Value = serde_json::from_str(&text).ok()?;
    Some(InitialState { update: router::read_update(&value["update"])?, ..json::read(&value)? })
}

/// The bundle's entry point.
#[cfg(feature = "hydrate")]
#[wasm_bindgen::prelude::wasm_bindgen]
pub fn hydrate(prefix: &str) {
    crate::routes::set_prefix(prefix);
    std::panic::set_hook(Box::new(|panic| leptos::logging::error!("{panic}")));
    leptos::mount::hydrate_body(root);
}
