//! `memdeck agent`: runs this host's nodes for a control server that it reaches over HTTP.

use anyhow::Result;
use memdeck_agent::{AgentConfig, HostAgent, HttpConsole};

use crate::{
    cli::{AgentArguments, secret_variable},
    folder::DataFolder,
    lifecycle::{self, VERSION, host_name},
};

pub fn run(arguments: AgentArguments) -> Result<()> {
    let token = secret_variable("MEMDECK_TOKEN")?;
    let console = HttpConsole::new(&arguments.console, token, arguments.console_ca.as_deref())?;
    let config = AgentConfig {
        folder: DataFolder::locate(arguments.data_dir.as_deref(), Some("agent"))?,
        name: arguments.name.map_or_else(host_name, |name| name.as_str().to_owned()),
        node_address: arguments.node_address,
        memcached: arguments.memcached,
        user: arguments.user,
        memory_dir: arguments.memory_dir,
        ephemeral: false,
    };
    let agent = HostAgent::open(&config)?;
    let lines =
        [("Follows", console.url().to_owned()), ("Data", config.folder.display().to_string())];
    let announce = || lifecycle::announce(&format!("Memdeck agent {VERSION} is ready."), &lines);
    lifecycle::run_on_this_thread(async |stop| {
        stop.run_until_cancelled(agent.run(console, announce)).await.unwrap_or(Ok(()))
    })
}
