//! Memdeck itself: its control servers and their health, and the ways in for other programs.

mod actions;
mod data;
mod health;
mod page;

use crate::features::prelude::*;

pub use health::troubles;

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::SYSTEM, "System", page::page).in_menu(Icon::SYSTEM, View)]
}
