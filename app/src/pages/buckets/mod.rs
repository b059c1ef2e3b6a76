//! Buckets: the list, a bucket's page, their dialogs and the snippets that connect to one.

mod dialogs;
mod list;
mod page;
mod snippets;

pub use dialogs::create;
pub use list::{busiest, list};
use memdeck_model::buckets::Bucket;
pub use page::page;

fn ops(bucket: &Bucket) -> Option<f64> {
    Some(bucket.activity.as_ref()?.ops_per_second)
}

fn hit_ratio(bucket: &Bucket) -> Option<f64> {
    bucket.activity.as_ref()?.hit_ratio
}
