//! Memdeck's console: pages that the server renders and the browser keeps live.
//!
//! Imports point one way: `shell` → `features` → `page` → `charts` → `widgets` → `live` → `routes`.
//! The server loads all that a [`routes::Route`] shows as one [`live::PageUpdate`], for the first
//! render and then each second for the page's feed. Changes, previews and look-ups are `actions!`.
// `cargo install` builds without `erase_components`, and the types of views then nest deeply.
#![recursion_limit = "512"]

mod action;
mod browser;
mod charts;
mod features;
mod json;
pub mod live;
mod page;
mod prelude;
mod reactive;
pub mod routes;
pub mod shell;
mod sort;
mod widgets;

#[cfg(feature = "ssr")]
pub use {action::ServerFunction, charts::export_charts, features::events::event_filter};
