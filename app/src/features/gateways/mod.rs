//! Gateways: how each one is doing, and how to start another.

mod actions;
mod data;
mod page;

use crate::features::prelude::*;

pub use page::{out_of_contact, state};

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::GATEWAYS, "Gateways", page::page).in_menu(Icon::GATEWAY, View)]
}
