//! Hosts: the list, a host's page, and having another join.

mod actions;
mod data;
mod dialogs;
mod figures;
mod list;
mod page;

use crate::features::prelude::*;

pub use dialogs::add_button;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::HOSTS, "Hosts", list::page).in_menu(Icon::HOST, View),
        PageSpec::new(routes::HOSTS, "Hosts", page::page).with_subject(),
    ]
}
