//! Looking inside the nodes: the key browser, a bucket's contents and captures.
//!
//! Reads go straight to a node, and leave no trace in its order of eviction or in the charts.
//! A bucket's writes go through the built-in gateway, which keeps copies and subscribers in step.
//! Only a deletion by prefix goes past it, to the replicas of a key that no command can name.

mod audit;
mod background;
mod cachedump;
mod capture;
mod contents;
mod heavy_hitters;
mod items;
mod jobs;
mod listing;
mod node_scan;
mod redaction;
mod service;
mod space;
mod writer;

pub(crate) use self::{background::KeyJobs, service::KeyService};
use self::{
    background::RunningJob,
    listing::{ListedKey, SpaceListing},
    space::{KeyHolder, KeyScope, parse_key, scan_problem, unavailable},
    writer::ItemWriter,
};
