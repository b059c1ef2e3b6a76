//! Hosts: their list, how their agents join and report, and starting nodes on them.

mod assignments;
mod joining;
mod reports;
mod sanitize;
mod service;

pub use self::service::HostService;
