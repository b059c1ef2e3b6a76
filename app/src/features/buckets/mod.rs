//! Buckets: the list, a bucket's page and their dialogs, with those that adopt and move keys.

mod actions;
mod adopt;
mod adoption;
mod cached;
mod connect;
mod contents;
mod data;
mod dialogs;
mod form;
mod limits;
mod list;
mod moves;
mod page;
mod sizing;
mod switches;

use crate::features::prelude::*;

pub use adopt::adopt_button;
#[cfg(feature = "ssr")]
pub use data::ranking;
pub use data::{BucketForm, BucketList};
pub use form::create;
pub use list::{busiest, served};

pub fn pages() -> Vec<PageSpec> {
    let list = PageSpec::new(routes::BUCKETS, "Buckets", list::page).served_table("");
    let page = PageSpec::new(routes::BUCKETS, "Buckets", page::page).served_table("keys");
    vec![list.in_menu(Icon::BUCKET, ViewBuckets), page.with_subject()]
}
