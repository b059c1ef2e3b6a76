//! The flags that the commands which add, import, restart and remove nodes share.

use std::path::PathBuf;

use clap::Args;
use memdeck_model::{memcached_settings::SettingsChange, nodes::NewNode};

use crate::{failure::Result, input, operations::WaitFlags};

/// How to reach new nodes.
#[derive(Args)]
pub struct NodeAccessFlags {
    /// Connect with TLS
    #[arg(long)]
    tls: bool,
    /// PEM certificates to trust for it, in place of the system's
    #[arg(long, value_name = "FILE", requires = "tls")]
    tls_ca: Option<PathBuf>,
    /// Log in as this user, with the password in MEMDECK_NODE_PASSWORD
    #[arg(long, value_name = "NAME")]
    username: Option<String>,
}

impl NodeAccessFlags {
    /// A node that lacks only its address and placement.
    pub(crate) fn node(&self) -> Result<NewNode> {
        Ok(NewNode {
            tls: Some(self.tls),
            tls_ca: input::certificates(self.tls_ca.as_deref())?,
            password: input::secret("MEMDECK_NODE_PASSWORD")?.filter(|_| self.username.is_some()),
            username: self.username.clone(),
            ..NewNode::default()
        })
    }
}

/// How an agent starts memcached.
#[derive(Args)]
pub struct SettingsFlags {
    /// A managed node's memory, memcached's -m
    #[arg(long, value_name = "MB")]
    memory_mb: Option<i64>,
    /// Its worker threads, -t
    #[arg(long, value_name = "N")]
    threads: Option<i64>,
    /// Its connection limit, -c
    #[arg(long, value_name = "N")]
    max_connections: Option<i64>,
    /// Its item size limit, -I
    #[arg(long, value_name = "MB")]
    item_size_mb: Option<i64>,
    /// The growth factor of its slab classes, -f
    #[arg(long, value_name = "FACTOR", value_parser = finite)]
    growth_factor: Option<f64>,
    /// When it closes an idle connection, or 0 for never
    #[arg(long, value_name = "SECONDS")]
    idle_timeout_seconds: Option<i64>,
}

/// JSON would turn any other into null, which changes nothing.
fn finite(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|it: &f64| it.is_finite()).ok_or("give a number, such as 1.25")
}

impl SettingsFlags {
    /// None if no flag was given.
    pub(crate) fn change(&self) -> Option<SettingsChange> {
        let change = SettingsChange {
            memory_mb: self.memory_mb,
            threads: self.threads,
            max_connections: self.max_connections,
            item_size_mb: self.item_size_mb,
            growth_factor: self.growth_factor,
            idle_timeout_seconds: self.idle_timeout_seconds,
        };
        (change != SettingsChange::default()).then_some(change)
    }
}

/// For a command that moves keys.
#[derive(Args)]
pub struct MoveFlags {
    /// Show what it would do, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Copy at most this many keys a second
    #[arg(long, value_name = "N")]
    pub(crate) keys_per_second: Option<i64>,
    #[command(flatten)]
    pub(crate) waiting: WaitFlags,
}
