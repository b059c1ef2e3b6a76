//! Applications: the buckets that share a label, with their tenants and totals.

mod actions;
mod data;
mod page;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::APPLICATIONS, "Applications", page::list)
            .in_menu(Icon::APPLICATION, ViewBuckets)
            .served_table(""),
        PageSpec::new(routes::APPLICATIONS, "Applications", page::page)
            .with_subject()
            .served_table(""),
    ]
}
