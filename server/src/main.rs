//! The `memdeck` binary: reads the command line and runs the console or a gateway.
// The types of Leptos views nest deeply.
#![recursion_limit = "256"]

mod api;
mod assets;
mod cli;
mod console;
mod database;
mod demo;
mod folder;
mod gateway;
mod http;
mod lifecycle;
mod reset;
mod serve;

use std::{io::Write, process::ExitCode};

use clap::Parser;

use crate::cli::{Cli, Command};

fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = lifecycle::prepare(&cli.log).and_then(|()| match cli.command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Gateway(arguments) => gateway::standalone::run(arguments),
        Command::ResetPassword(arguments) => reset::run(&arguments),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "memdeck: {error:#}");
            ExitCode::FAILURE
        }
    }
}
