//! Analytics: the charts and top keys of the cluster, or of any of its nodes and buckets.

mod data;
mod page;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![PageSpec::new(routes::ANALYTICS, "Analytics", page::page).in_menu(Icon::CHART, View)]
}
