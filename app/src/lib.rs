//! Memdeck's console: pages that the server renders and the browser keeps live.
//!
//! A URL is a [`place::Place`]. The server loads all that a place shows as one
//! [`live::Frame`], for the first render and then each second for the page's feed. Pages read
//! frames; changes, previews and look-ups go through [`actions`].
// `#[server]` registers a function through `inventory`, which names a system that Rust 1.95 lacks.
#![allow(unexpected_cfgs)]
// `cargo install` builds without `erase_components`, and the types of views then nest deeply.
#![recursion_limit = "512"]

pub mod actions;
mod browser;
#[cfg(feature = "ssr")]
pub mod caller;
mod charts;
mod console;
#[cfg(feature = "ssr")]
pub mod document;
#[cfg(feature = "ssr")]
pub mod entry;
mod jump;
pub mod live;
mod pages;
pub mod place;
mod shell;
mod ui;

use leptos::prelude::*;
use leptos_router::{
    components::{FlatRoutes, Route, Router},
    path,
};
use memdeck_model::format;
use serde::{Deserialize, Serialize};

/// What the pages need to know of a demo installation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Demo {
    /// The address of a running memcached that is in no cluster yet.
    pub spare_node: String,
}

/// Everything inside `<body>`. On the server, a [`live::Opening`] must be in context.
#[component]
pub fn App() -> impl IntoView {
    let opening = SharedValue::new(expect_context::<live::Opening>).into_inner();
    // The router only follows the address bar. The shell swaps pages itself, when the new
    // page's first frame has come, so that no page is ever seen without its data.
    view! {
        <Router>
            <FlatRoutes fallback=|| ()>
                <Route path=path!("/*place") view=move || shell::shell(opening.clone()) />
            </FlatRoutes>
        </Router>
    }
}

/// The bundle's entry point.
#[cfg(feature = "hydrate")]
#[wasm_bindgen::prelude::wasm_bindgen]
pub fn hydrate(prefix: &str) {
    place::set_prefix(prefix);
    leptos::server_fn::client::set_server_url(place::prefix());
    std::panic::set_hook(Box::new(|panic| leptos::logging::error!("{panic}")));
    leptos::mount::hydrate_body(App);
}
