//! Capacity: when clusters will be full, where their memory should go, and what tenants used.

mod actions;
mod data;
mod page;
mod sharing;
pub mod usage;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::CAPACITY, "Capacity", page::page).in_menu(Icon::GAUGE, View)]
}
