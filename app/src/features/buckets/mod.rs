//! Buckets: the list, a bucket's page, their dialogs and the snippets that connect to one.

mod actions;
mod cached;
mod connect;
mod contents;
mod data;
mod dialogs;
mod limits;
mod list;
mod page;
mod sizing;

use crate::features::prelude::*;

#[cfg(feature = "ssr")]
pub use data::ranking;
pub use data::{BucketForm, BucketList};
pub use dialogs::create;
pub use list::{busiest, served};

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(routes::BUCKETS, "Buckets", list::page)
            .in_menu(Icon::BUCKET, ViewBuckets)
            .served_table(""),
        PageSpec::new(routes::BUCKETS, "Buckets", page::page).with_subject().served_table("keys"),
    ]
}
