//! Buckets: the list, a bucket's page, their dialogs and the snippets that connect to one.

mod cached;
mod connect;
mod contents;
mod dialogs;
mod limits;
mod list;
mod page;
mod sizing;

pub use connect::ShownSnippet;
pub use dialogs::create;
pub use list::{busiest, list, served};
use memdeck_model::{buckets::Bucket, copies::Copies};
pub use page::page;

fn ops(bucket: &Bucket) -> Option<f64> {
    Some(bucket.activity.as_ref()?.ops_per_second)
}

fn hit_ratio(bucket: &Bucket) -> Option<f64> {
    bucket.activity.as_ref()?.hit_ratio
}

fn copies(copies: Copies) -> String {
    match copies {
        Copies::ON_EVERY_NODE => "One on every node".to_owned(),
        count => count.to_string(),
    }
}
