//! The commands of `memdeck` that work through the REST API. They know nothing of Postgres, and may
//! do whatever their token may.

mod alerts;
mod buckets;
mod capture;
mod clusters;
mod config;
mod connecting;
mod consoles;
mod events;
mod failure;
mod import;
pub mod input;
mod keys;
pub mod link;
mod manual;
mod nodes;
mod operations;
mod people;
mod print;
mod raw;
mod session;
mod stats;
mod status;
mod tenants;
mod transfer;

use clap::{Args, Subcommand};

pub use failure::Failure;
use failure::Result;
use session::{Connection, Session};

/// The end of `memdeck --help`.
pub const HELP: &str = "\
The commands from `status` to `api` call a console:
  MEMDECK_CONSOLE  Its address, by default http://127.0.0.1:8080
  MEMDECK_TOKEN    An API token, from its Tokens page

Their exit codes:
  0 done   1 failed    2 bad input    3 not allowed        4 not found   5 conflict
  6 console away       7 operation failed or cancelled     8 trouble     9 timed out
  10 `apply --check` found a difference";

#[derive(Subcommand)]
pub enum Command {
    /// Show how the clusters, gateways and operations are
    Status(Call<status::Until>),
    /// List, create and change clusters
    Cluster(Group<clusters::Verb>),
    /// List, add, import, change and remove nodes
    Node(Group<nodes::Verb>),
    /// Follow, throttle and cancel operations
    Operation(Group<operations::Verb>),
    /// List, create, change, flush and delete buckets
    Bucket(Group<buckets::Verb>),
    /// Find, read, store and delete keys
    Key(Group<keys::Verb>),
    /// List, create, change, flush and delete tenants
    Tenant(Group<tenants::Verb>),
    /// List and flush applications
    Application(Group<tenants::ApplicationVerb>),
    /// List and forget gateways
    Gateways(Group<clusters::GatewayVerb>),
    /// List the consoles, and say which leads
    Consoles(Call<NoArguments>),
    /// List, invite, change and delete users
    User(Group<people::UserVerb>),
    /// List, create and revoke API tokens
    Token(Group<people::TokenVerb>),
    /// List, acknowledge and silence alerts
    Alert(Group<alerts::Verb>),
    /// List, create, change and delete alert rules
    Rule(Group<alerts::RuleVerb>),
    /// List, create, change, test and delete the channels of alerts
    Channel(Group<alerts::ChannelVerb>),
    /// List events, newest first
    Events(Call<events::Events>),
    /// Show the traffic of a cluster, node, bucket, tenant or application
    Stats(Call<stats::Stats>),
    /// List the hottest, the most missed or the largest keys
    Top(Call<stats::Top>),
    /// List what a cluster's figures suggest
    Findings(Call<clusters::InCluster>),
    /// Print the diagnostic report, which holds no secret and no cached value
    Diagnostics(Call<NoArguments>),
    /// Print the configuration as TOML, without secrets
    Export(Call<NoArguments>),
    /// Show how a TOML file differs from the configuration, and apply it
    Apply(Call<config::Apply>),
    /// Call any route of the REST API
    Api(Call<raw::Request>),
    /// Print a shell's completions
    Completions(manual::Completions),
    /// Write the man pages into a folder
    Man(manual::Man),
}

#[derive(Args)]
pub struct NoArguments {}

/// A command that calls the console.
#[derive(Args)]
pub struct Call<T: Args> {
    #[command(flatten)]
    arguments: T,
    #[command(flatten)]
    connection: Connection,
}

/// A noun with verbs that call the console.
#[derive(Args)]
pub struct Group<T: Subcommand> {
    #[command(subcommand)]
    verb: T,
    #[command(flatten)]
    connection: Connection,
}

impl<T: Args> Call<T> {
    fn run(self, work: fn(&Session, T) -> Result) -> Result {
        work(&Session::open(self.connection)?, self.arguments)
    }
}

impl<T: Subcommand> Group<T> {
    fn run(self, work: fn(&Session, T) -> Result) -> Result {
        work(&Session::open(self.connection)?, self.verb)
    }
}

/// `whole` describes the whole command line, for completions and man pages.
pub fn run(command: Command, whole: fn() -> clap::Command) -> Result {
    match command {
        Command::Status(call) => call.run(status::run),
        Command::Cluster(group) => group.run(clusters::run),
        Command::Node(group) => group.run(nodes::run),
        Command::Operation(group) => group.run(operations::run),
        Command::Bucket(group) => group.run(buckets::run),
        Command::Key(group) => group.run(keys::run),
        Command::Tenant(group) => group.run(tenants::run),
        Command::Application(group) => group.run(tenants::run_for_application),
        Command::Gateways(group) => group.run(clusters::run_for_gateways),
        Command::Consoles(call) => call.run(consoles::list),
        Command::User(group) => group.run(people::run_for_user),
        Command::Token(group) => group.run(people::run_for_token),
        Command::Alert(group) => group.run(alerts::run),
        Command::Rule(group) => group.run(alerts::run_for_rule),
        Command::Channel(group) => group.run(alerts::run_for_channel),
        Command::Events(call) => call.run(events::run),
        Command::Stats(call) => call.run(stats::run),
        Command::Top(call) => call.run(stats::top),
        Command::Findings(call) => call.run(stats::findings),
        Command::Diagnostics(call) => call.run(consoles::diagnostics),
        Command::Export(call) => call.run(config::export),
        Command::Apply(call) => call.run(config::apply),
        Command::Api(call) => call.run(raw::run),
        Command::Completions(completions) => completions.print(whole()),
        Command::Man(man) => man.write(whole()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_and_flags_are_consistent() {
        Command::augment_subcommands(clap::Command::new("memdeck")).debug_assert();
    }
}
