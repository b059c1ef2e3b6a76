//! The agent: runs the memcached processes that a control server assigns to this host, and reports
//! on the host. It reads `/proc`, so it needs Linux.
//!
//! All of it is one future, for a thread of its own. Dropping that future at any point is the same
//! as killing the agent: the nodes run on, and the next agent adopts them.

mod address;
mod admission;
mod agent;
mod command_line;
mod config;
mod console;
mod folder;
mod found;
mod host;
mod load;
mod memory_files;
mod node;
mod output;
mod process;
mod procfs;
mod program;
mod session;
mod watchdog;

pub use agent::{AgentStatuses, HostAgent};
pub use config::{AgentConfig, DEFAULT_MEMORY_DIR};
pub use console::{ConsoleAnswer, ConsoleLink, HttpConsole, MAX_ANSWER_BYTES};
