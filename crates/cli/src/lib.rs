//! The commands of `memdeck` that work through the REST API. They know nothing of Postgres, and may
//! do whatever their token may.

mod adoption;
mod alerts;
mod buckets;
mod capacity;
mod capture;
mod clusters;
mod config;
mod connecting;
mod events;
mod explain;
mod failure;
mod hosts;
mod import;
mod in_cluster;
pub mod input;
mod keys;
pub mod link;
mod maintenance;
mod manual;
mod misses;
mod moves;
mod node_flags;
mod nodes;
mod operations;
mod people;
mod periods;
mod print;
mod raw;
mod restart_steps;
mod restarts;
mod session;
mod sharing;
mod stats;
mod status;
mod tenants;

use clap::{Args, Subcommand};

pub use failure::CliError;
use failure::Result;
use session::{ApiSession, ConnectionFlags, NoArguments};

/// The end of `memdeck --help`.
pub const HELP: &str = "\
The commands from `status` to `api` call a control server:
  MEMDECK_CONSOLE  Its address, by default http://127.0.0.1:8080
  MEMDECK_TOKEN    An API token, from the console's API tokens page

Their exit codes:
  0 done   1 failed   2 bad input   3 not allowed   4 not found   5 conflict
  6 control server or Postgres away   7 operation failed or cancelled   8 trouble
  9 timed out   10 `apply --check` found a difference";

#[derive(Subcommand)]
pub enum CliCommand {
    /// Show how the clusters, gateways and operations are
    Status(ApiCommand<status::RetryFlags>),
    /// List, create, change and restart clusters
    Cluster(ApiCommandGroup<clusters::ClusterVerb>),
    /// List, add, import, change, restart and remove nodes
    Node(ApiCommandGroup<nodes::NodeVerb>),
    /// List, revoke and remove hosts, and make tokens for their agents
    Host(ApiCommandGroup<hosts::HostVerb>),
    /// Follow, throttle and cancel operations
    Operation(ApiCommandGroup<operations::OperationVerb>),
    /// List, create, change, move, flush and delete buckets
    Bucket(ApiCommandGroup<buckets::BucketVerb>),
    /// Bring the keys of servers that are in use into a bucket
    Adoption(ApiCommandGroup<adoption::AdoptionVerb>),
    /// Find, read, store and delete keys
    Key(ApiCommandGroup<keys::KeyVerb>),
    /// List, create, change, flush and delete tenants
    Tenant(ApiCommandGroup<tenants::TenantVerb>),
    /// List and flush applications
    Application(ApiCommandGroup<tenants::ApplicationVerb>),
    /// List and forget gateways
    Gateways(ApiCommandGroup<clusters::GatewayVerb>),
    /// List the control servers, and say which leads
    Consoles(ApiCommand<NoArguments>),
    /// List, invite, change and delete users
    User(ApiCommandGroup<people::UserVerb>),
    /// List, create and revoke API tokens
    Token(ApiCommandGroup<people::TokenVerb>),
    /// List, acknowledge and silence alerts
    Alert(ApiCommandGroup<alerts::AlertVerb>),
    /// List, create, change and delete alert rules
    Rule(ApiCommandGroup<alerts::RuleVerb>),
    /// List, create, change, test and delete the channels of alerts
    Channel(ApiCommandGroup<alerts::ChannelVerb>),
    /// List events, newest first
    Events(ApiCommand<events::EventsArguments>),
    /// Show the traffic of a cluster, node, bucket, tenant or application, or a host's load
    Stats(ApiCommand<stats::StatsArguments>),
    /// List the hottest, the most missed or the largest keys
    Top(ApiCommand<stats::TopArguments>),
    /// List what a cluster's figures suggest
    Findings(ApiCommand<stats::FindingsArguments>),
    /// Say why a hit ratio fell
    Explain(ApiCommand<explain::ExplainArguments>),
    /// Print the diagnostic report, which holds no secret and no cached value
    Diagnostics(ApiCommand<NoArguments>),
    /// Print the configuration as TOML, without secrets
    Export(ApiCommand<NoArguments>),
    /// Show how a TOML file differs from the configuration, and apply it
    Apply(ApiCommand<config::ApplyArguments>),
    /// Call any route of the REST API
    Api(ApiCommand<raw::RawRequest>),
    /// Print a shell's completions
    Completions(manual::Completions),
    /// Write the man pages into a folder
    Man(manual::Man),
}

/// A command that calls the control server.
#[derive(Args)]
pub struct ApiCommand<T: Args> {
    #[command(flatten)]
    arguments: T,
    #[command(flatten)]
    connection: ConnectionFlags,
}

/// A noun with verbs that call the control server.
#[derive(Args)]
pub struct ApiCommandGroup<T: Subcommand> {
    #[command(subcommand)]
    verb: T,
    #[command(flatten)]
    connection: ConnectionFlags,
}

impl<T: Args> ApiCommand<T> {
    fn run(self, work: fn(&ApiSession, T) -> Result) -> Result {
        work(&ApiSession::open(self.connection)?, self.arguments)
    }
}

impl<T: Subcommand> ApiCommandGroup<T> {
    fn run(self, work: fn(&ApiSession, T) -> Result) -> Result {
        work(&ApiSession::open(self.connection)?, self.verb)
    }
}

/// `whole` describes the whole command line, for completions and man pages.
pub fn run(command: CliCommand, whole: fn() -> clap::Command) -> Result {
    match command {
        CliCommand::Status(call) => call.run(status::run),
        CliCommand::Cluster(group) => group.run(clusters::run),
        CliCommand::Node(group) => group.run(nodes::run),
        CliCommand::Host(group) => group.run(hosts::run),
        CliCommand::Operation(group) => group.run(operations::run),
        CliCommand::Bucket(group) => group.run(buckets::run),
        CliCommand::Adoption(group) => group.run(adoption::run),
        CliCommand::Key(group) => group.run(keys::run),
        CliCommand::Tenant(group) => group.run(tenants::run),
        CliCommand::Application(group) => group.run(tenants::run_for_application),
        CliCommand::Gateways(group) => group.run(clusters::run_for_gateways),
        CliCommand::Consoles(call) => call.run(clusters::control_servers),
        CliCommand::User(group) => group.run(people::run_for_user),
        CliCommand::Token(group) => group.run(people::run_for_token),
        CliCommand::Alert(group) => group.run(alerts::run),
        CliCommand::Rule(group) => group.run(alerts::run_for_rule),
        CliCommand::Channel(group) => group.run(alerts::run_for_channel),
        CliCommand::Events(call) => call.run(events::run),
        CliCommand::Stats(call) => call.run(stats::run),
        CliCommand::Top(call) => call.run(stats::top),
        CliCommand::Findings(call) => call.run(stats::findings),
        CliCommand::Explain(call) => call.run(explain::run),
        CliCommand::Diagnostics(call) => call.run(status::diagnostics),
        CliCommand::Export(call) => call.run(config::export),
        CliCommand::Apply(call) => call.run(config::apply),
        CliCommand::Api(call) => call.run(raw::run),
        CliCommand::Completions(completions) => completions.print(whole()),
        CliCommand::Man(man) => man.write(whole()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_and_flags_are_consistent() {
        CliCommand::augment_subcommands(clap::Command::new("memdeck")).debug_assert();
    }

    #[test]
    fn a_new_node_has_an_address_or_else_a_host_and_a_size() {
        for (line, is_taken) in [
            ("cache1 --tls", true),
            ("--host a --memory-mb 64 --port 11212 --threads 2", true),
            ("--name a", false),
            ("--host a", false),
            ("cache1 --host a --memory-mb 64", false),
            ("cache1 --memory-mb 64", false),
            ("cache1 --port 11212", false),
            ("--host a --memory-mb 64 --tls", false),
            ("--host a --memory-mb 64 --growth-factor NaN", false),
        ] {
            let command = CliCommand::augment_subcommands(clap::Command::new("memdeck"));
            let words = ["memdeck", "node", "add"].into_iter().chain(line.split(' '));
            assert_eq!(command.try_get_matches_from(words).is_ok(), is_taken, "{line}");
        }
    }
}
