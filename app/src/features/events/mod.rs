//! The event log: who changed what, and what happened to nodes.

mod data;
mod page;

use crate::features::prelude::*;

#[cfg(feature = "ssr")]
pub use data::event_filter;
pub use page::{about, recent};

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::EVENTS, "Events", page::page).in_menu(Icon::EVENTS, ViewBuckets)]
}
