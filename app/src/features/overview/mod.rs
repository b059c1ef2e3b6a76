//! The overview: is the cache healthy, is it helping, is it full, and what changed?

mod data;
mod page;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::OVERVIEW, "Overview", page::page).in_menu(Icon::OVERVIEW, View)]
}
