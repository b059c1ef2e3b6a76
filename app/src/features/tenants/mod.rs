//! Tenants: the teams or customers that own buckets.

mod actions;
mod data;
mod page;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::TENANTS, "Tenants", page::list).in_menu(Icon::TENANT, ViewBuckets),
        PageSpec::new(routes::TENANTS, "Tenants", page::page).with_subject().served_table(""),
    ]
}
