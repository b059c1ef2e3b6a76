//! Nodes: the list and a node's page.

mod actions;
mod capture;
mod data;
mod direct;
mod failover;
mod list;
mod page;
mod process;
mod removed;
mod slabs;

use crate::features::prelude::*;

pub use data::NodeList;
pub use list::summary;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::NODES, "Nodes", list::page).in_menu(Icon::NODE, View),
        PageSpec::new(routes::NODES, "Nodes", page::page).with_subject().served_table("keys"),
    ]
}
