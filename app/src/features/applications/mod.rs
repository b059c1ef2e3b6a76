//! Applications: the buckets that share a label, with their tenants and totals.

mod actions;
mod data;
mod page;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    let list = PageSpec::new(routes::APPLICATIONS, "Applications", page::list).served_table("");
    let page = PageSpec::new(routes::APPLICATIONS, "Applications", page::page).served_table("");
    vec![list.in_menu(Icon::APPLICATION, ViewBuckets), page.with_subject()]
}
