//! A cluster's page: its map, what it can survive, its memory, and the ways in for direct clients.

pub mod actions;
mod data;
mod map;
mod node_list;
mod page;
mod settings;

use crate::features::prelude::*;

pub use data::ClusterMap;
pub use map::map;
pub use page::create;

pub fn pages() -> Vec<PageSpec> {
    let page = PageSpec::new(routes::CLUSTERS, "Cluster", page::page);
    vec![page.with_subject().in_menu(Icon::CLUSTER, View)]
}
