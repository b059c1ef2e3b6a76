//! What the host's operator decides, and no control server can change.

use std::{net::IpAddr, path::PathBuf};

pub const DEFAULT_MEMORY_DIR: &str = "/dev/shm";

#[derive(Clone, Debug)]
pub struct AgentConfig {
    /// Holds its credential, its nodes' orders and their output.
    pub folder: PathBuf,
    pub name: String,
    /// None is the address from which it reaches the console.
    pub node_address: Option<IpAddr>,
    /// None is the one that is installed.
    pub memcached: Option<PathBuf>,
    /// Whom memcached runs as when the agent is root.
    pub user: Option<String>,
    /// A RAM disk for the memory files.
    pub memory_dir: PathBuf,
    /// Whether its nodes and their memory files end with it, however it ends.
    pub ephemeral: bool,
}
