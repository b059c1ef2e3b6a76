//! The command line and the variables that stand for it. Every name here is kept for ever.

mod agent;
mod history;
mod secrets;
mod servers;
mod sign_on;
mod store;
mod web;

use std::ffi::OsString;

use clap::{Args, Parser, Subcommand};

pub use self::{
    agent::AgentArguments,
    secrets::secret_variable,
    servers::{GatewayArguments, ServeArguments},
    store::{BackupArguments, ResetArguments, ResetKeyArguments, RestoreArguments, StoreArguments},
};
use crate::lifecycle::LogFormat;

/// An operator console, control plane and gateway for memcached
#[derive(Parser)]
#[command(name = "memdeck", version, after_help = memdeck_cli::HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: MemdeckCommand,

    #[command(flatten)]
    pub logging: LogArguments,
}

#[derive(Args)]
pub struct LogArguments {
    /// What to log: a level such as warn, or a list. info,memdeck::http=debug logs every request
    #[arg(long, global = true, env = "MEMDECK_LOG", default_value = "info", value_name = "FILTER")]
    #[arg(display_order = 100)]
    pub log: String,

    /// How to write the log. json writes one object a line
    #[arg(long, global = true, env = "MEMDECK_LOG_FORMAT", default_value = "text")]
    #[arg(value_name = "FORMAT", display_order = 101)]
    pub log_format: LogFormat,
}

// What follows `memdeck agent`.
#[derive(Parser)]
struct AgentCli {
    #[command(flatten)]
    arguments: AgentArguments,

    #[command(flatten)]
    logging: LogArguments,
}

impl Cli {
    /// Reads an agent's flags without building every other command, whose code would stay resident
    /// on each host. Help and errors are left to the whole parser.
    pub fn of_agent(words: impl Iterator<Item = OsString>) -> Option<Self> {
        let mut words = words.skip(1).peekable();
        words.peek().filter(|command| *command == "agent")?;
        let AgentCli { arguments, logging } = AgentCli::try_parse_from(words).ok()?;
        Some(Self { command: MemdeckCommand::Agent(arguments), logging })
    }
}

#[derive(Subcommand)]
pub enum MemdeckCommand {
    /// Run the control server, with a gateway inside
    #[command(after_help = servers::SERVE_SECRETS)]
    Serve(Box<ServeArguments>),
    /// Run a gateway alone, following a control server
    #[command(after_help = servers::GATEWAY_SECRETS)]
    Gateway(GatewayArguments),
    /// Run this host's memcached nodes for a control server, and report on the host
    #[command(after_help = agent::AGENT_SECRETS)]
    Agent(AgentArguments),
    /// Print a one-time link with which a user can choose a new password
    ResetPassword(ResetArguments),
    /// Replace the stored credentials whose key is lost for good
    ResetKey(ResetKeyArguments),
    /// Write the database and the key for stored credentials to one file
    Backup(BackupArguments),
    /// Fill a database and a data folder from a backup. Every bucket starts empty
    Restore(RestoreArguments),
    #[command(flatten)]
    Script(memdeck_cli::CliCommand),
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn only_an_agents_valid_flags_are_read_apart() {
        let read = |line: &str| Cli::of_agent(line.split(' ').map(OsString::from));
        let cli = read("memdeck agent --console url --log warn").unwrap();
        assert!(matches!(cli.command, MemdeckCommand::Agent(it) if it.console == "url"));
        assert_eq!(cli.logging.log, "warn");
        for line in ["memdeck", "memdeck gateway --console url", "memdeck agent --help"] {
            assert!(read(line).is_none(), "{line}");
        }
    }

    #[test]
    fn every_flag_has_its_variable() {
        let cli = Cli::command();
        // A script's flags are a request's fields. `memdeck-cli` tests its own.
        let servers = (cli.get_subcommands())
            .filter(|command| !memdeck_cli::CliCommand::has_subcommand(command.get_name()));
        let commands = servers.chain([&cli]);
        let arguments = commands.flat_map(|command| command.get_arguments());
        for flag in arguments.filter(|argument| !argument.is_positional()) {
            let long = flag.get_long().unwrap();
            let variable = format!("MEMDECK_{}", long.to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env(), Some(variable.as_ref()));
        }
    }
}
