//! The flags of the agent, alone and inside a control server.

use std::{net::IpAddr, path::PathBuf};

use clap::{Args, builder::BoolishValueParser};
use memdeck_agent::DEFAULT_MEMORY_DIR;
use memdeck_model::names::Label;

pub(super) const AGENT_SECRETS: &str = "\
The token comes from the environment alone, where other users cannot read it:
  MEMDECK_TOKEN  A join token, from the console's Hosts page. Needed at the first start only";

#[derive(Args)]
pub struct AgentArguments {
    /// The control server's address, such as https://memdeck.example.com, or a load balancer's
    /// before several. Proxy variables and redirects are not followed
    #[arg(long, env = "MEMDECK_CONSOLE", hide_env_values = true, value_name = "URL")]
    pub console: String,

    /// PEM certificates to trust for the control server, in place of the system's
    #[arg(long, env = "MEMDECK_CONSOLE_CA", value_name = "FILE")]
    pub console_ca: Option<PathBuf>,

    /// Holds, in agent/, its credential, and its nodes' settings and output
    /// [default: $XDG_DATA_HOME/memdeck, or ~/.local/share/memdeck]
    #[arg(long, env = "MEMDECK_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// The name under which this host joins [default: the host name]
    #[arg(long, env = "MEMDECK_NAME")]
    pub name: Option<Label>,

    /// The private address on which new nodes listen
    /// [default: the one from which the control server is reached]
    #[arg(long, env = "MEMDECK_NODE_ADDRESS", value_name = "IP")]
    pub node_address: Option<IpAddr>,

    /// The only program that it runs [default: memcached, from PATH]
    #[arg(long, env = "MEMDECK_MEMCACHED", value_name = "PATH")]
    pub memcached: Option<PathBuf>,

    /// Whom memcached runs as when the agent is root [default: memcache, memcached or nobody]
    #[arg(long, env = "MEMDECK_USER")]
    pub user: Option<String>,

    /// A RAM disk for the files that keep nodes' items through a restart
    #[arg(long, env = "MEMDECK_MEMORY_DIR", value_name = "DIR", default_value = DEFAULT_MEMORY_DIR)]
    pub memory_dir: PathBuf,
}

#[derive(Args)]
#[command(next_help_heading = "Its own agent")]
pub struct OwnAgentArguments {
    /// Be this host's agent too, so that the console can start nodes on it. The demo always is
    #[arg(long, env = "MEMDECK_AGENT", value_parser = BoolishValueParser::new())]
    pub agent: bool,

    /// The name under which this host joins [default: the host name]
    #[arg(long, env = "MEMDECK_AGENT_NAME", value_name = "NAME")]
    pub agent_name: Option<Label>,

    /// The private address on which new nodes listen. Gateways on other hosts need one
    /// [default: 127.0.0.1]
    #[arg(long, env = "MEMDECK_AGENT_NODE_ADDRESS", value_name = "IP")]
    pub agent_node_address: Option<IpAddr>,

    /// The only program that the agent runs [default: memcached, from PATH]
    #[arg(long, env = "MEMDECK_AGENT_MEMCACHED", value_name = "PATH")]
    pub agent_memcached: Option<PathBuf>,

    /// Whom memcached runs as when Memdeck is root [default: memcache, memcached or nobody]
    #[arg(long, env = "MEMDECK_AGENT_USER", value_name = "USER")]
    pub agent_user: Option<String>,

    /// A RAM disk for the files that keep nodes' items through a restart
    #[arg(long, env = "MEMDECK_AGENT_MEMORY_DIR", value_name = "DIR")]
    #[arg(default_value = DEFAULT_MEMORY_DIR)]
    pub agent_memory_dir: PathBuf,
}
