//! Operations: the list and an operation's page.

mod actions;
mod data;
mod flows;
mod list;
mod page;
pub mod progress;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::OPERATIONS, "Operations", list::page).in_menu(Icon::MOVE, View),
        PageSpec::new(routes::OPERATIONS, "Operations", page::page).with_subject(),
    ]
}
