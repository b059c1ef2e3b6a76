//! The flags that the commands which add, import and remove nodes share.

use std::path::PathBuf;

use clap::Args;
use memdeck_model::nodes::NewNode;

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
