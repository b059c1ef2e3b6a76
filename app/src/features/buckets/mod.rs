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
    let list = PageSpec::new(routes::BUCKETS, "Buckets", list::page).served_table("");
    let page = PageSpec::new(routes::BUCKETS, "Buckets", page::page).served_table("keys");
    vec![list.in_menu(Icon::BUCKET, ViewBuckets), page.with_subject()]
}
