//! The `memdeck` binary: reads the command line and runs the control server, a gateway, an agent or
//! a script's command.
// The types of Leptos views nest deeply.
#![recursion_limit = "256"]

mod agent;
mod api;
mod assets;
mod backup;
mod cli;
mod console;
mod database;
mod demo;
mod folder;
mod full_disk;
mod gateway;
mod http;
mod leadership;
mod lifecycle;
#[cfg(test)]
mod reference;
mod reset;
mod serve;
mod sign_on;

use std::{env::args_os, io::Write, process::ExitCode};

use clap::{CommandFactory, Parser};
use memdeck_control::{DUMP_WATCHDOG_ARGUMENT, run_dump_watchdog};

use crate::cli::{Cli, MemdeckCommand};

fn main() -> ExitCode {
    // A control server starts this itself, so it is no part of the command line.
    if args_os().nth(1).is_some_and(|word| word == DUMP_WATCHDOG_ARGUMENT) {
        return run_dump_watchdog().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let Cli { command, logging } = Cli::of_agent(args_os()).unwrap_or_else(Cli::parse);
    let outcome =
        lifecycle::prepare(&logging.log, logging.log_format).and_then(|()| match command {
            MemdeckCommand::Serve(arguments) => serve::run(*arguments),
            MemdeckCommand::Gateway(arguments) => gateway::standalone::run(arguments),
            MemdeckCommand::Agent(arguments) => agent::standalone::run(arguments),
            MemdeckCommand::ResetPassword(arguments) => reset::password(&arguments),
            MemdeckCommand::ResetKey(arguments) => reset::key(&arguments),
            MemdeckCommand::Backup(arguments) => backup::back_up(&arguments),
            MemdeckCommand::Restore(arguments) => backup::restore(&arguments),
            MemdeckCommand::Script(command) => Ok(memdeck_cli::run(command, Cli::command)?),
        });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "memdeck: {error:#}");
    error.downcast_ref().map_or(ExitCode::FAILURE, memdeck_cli::CliError::exit_code)
}
